"""Build the package from the metadata in settings.ini."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
config = ConfigParser()
config.read(HERE / "settings.ini", encoding="utf-8")
settings = config["DEFAULT"]


def requirements_of(extra: str) -> list[str]:
    """List an extra's requirements, with those of the extras it names."""
    found: list[str] = []
    for word in config["extras"][extra].split():
        found += requirements_of(word.strip("[]")) if word.startswith("[") else [word]
    return sorted(set(found))


setup(
    name=settings["lib_name"],
    version=settings["version"],
    description=settings["description"],
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    keywords=settings["keywords"],
    author=settings["author"],
    license=settings["license"],
    python_requires=f">={settings['min_python']}",
    packages=find_packages(include=["quantletqfr", "quantletqfr.*"]),
    include_package_data=True,
    install_requires=settings["requirements"].split(),
    extras_require={name: requirements_of(name) for name in config["extras"] if name not in settings},
    entry_points={"console_scripts": settings["console_scripts"].split()},
    classifiers=[
        "Intended Audience :: Science/Research",
        "Programming Language :: Python :: 3",
        "Topic :: Scientific/Engineering :: Mathematics",
        "Typing :: Typed",
    ],
)
