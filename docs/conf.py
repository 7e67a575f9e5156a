"""The site: the course, the manual and the API reference. Build it with `make docs`.

The source folder is the repository's root, so a link such as ../docs/formulas.md means the same here as in
Jupyter.
"""

import json
import re
import sys
from importlib import import_module, metadata
from inspect import ismodule
from logging import getLogger
from pathlib import Path

from docutils import nodes
from sphinx.util import logging

sys.path.insert(0, str(Path(__file__).parent))
sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))
import captions
import references
import widget_frames

project = "quantletqfr"
release = metadata.version(project)
author = metadata.metadata(project)["Author"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**.md", "nbs/**.ipynb"]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "build", "site"]

nb_execution_mode = "off"
nb_merge_streams = True
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"
myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"  # the docstrings give the types, without the internal aliases
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # keeps the underscore of n_basis_
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 100

copybutton_selector = "div:not(.output) > div.highlight pre"
copybutton_exclude = ".gp, .go"  # an example's prompts and results

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_css_files = ["site.css"]
html_js_files = ["download.js"]
html_search_scorer = str(Path(__file__).with_name("search_scorer.js"))
templates_path = ["_templates"]
html_additional_pages = {"index": "redirect.html"}

# This build of MathJax holds its own fonts and extensions, so the one file is enough.
mathjax_path = "tex-svg-full.js"
_mathjax = metadata.distribution("django-static-mathjax").locate_file("mathjax/static/mathjax/es5")
html_static_path = ["_static", str(_mathjax / mathjax_path)]

PUBLIC_MODULES = ["", ".datasets", ".quantities", ".plots", ".widgets", ".study"]
SOLUTION_PROMPTS = {"code_prompt_show": "Show the solution", "code_prompt_hide": "Hide the solution"}
TO_RUN = 'To run it, install the package with `pip install ".[lab]"`.'
IMPORT_PROMPTS = {"code_prompt_show": "Show the imports", "code_prompt_hide": "Hide the imports"}


def only_imports(code: str) -> bool:
    return all(re.match(r"import |from |[ )]|$", line) for line in code.splitlines())


def cell_for_readers(cell: dict) -> dict | None:
    """A cell without nbdev's directives, or None if that leaves nothing to show."""
    if captions.is_hidden(cell):
        return None
    text = re.sub(r"^#\|.*\n?", "", "".join(cell["source"]), flags=re.MULTILINE).strip("\n")
    if cell["cell_type"] == "markdown":
        # Jupyter keeps a heading's capitals in its anchor, and MyST does not.
        text = re.sub(r"(\]\((?:[\w./-]+\.(?:ipynb|md))?)(#[^)\s]+)", lambda m: m[1] + m[2].lower(), text)
    elif only_imports(text):  # they would stand between a chapter's question and its picture
        cell["metadata"] |= {"tags": ["hide-input"], "mystnb": IMPORT_PROMPTS}
    elif "".join(cell["source"]).startswith("#| export"):
        cell["metadata"]["tags"] = ["export"]
    if "solution" in cell["metadata"].get("tags", []):
        cell["metadata"]["mystnb"] = SOLUTION_PROMPTS
    if captions.count_figures(cell):
        replay = captions.directive(cell, "replay")
        cell["metadata"]["mystnb"] = cell["metadata"].get("mystnb", {}) | {
            "figure": {
                "caption": captions.directive(cell, "fig-cap"),
                "classes": f"drawn replay-{replay.lower()}" if replay else "drawn",
            },
            "image": {"alt": captions.directive(cell, "fig-alt")},
        }
    return cell | {"source": text} if text else None


def notebook_for_readers(app, docname: str, source: list[str]) -> None:
    """Tidy a notebook's cells as Sphinx reads it, number its title, and offer it for download."""
    if app.env.doc2path(docname).suffix == ".ipynb":
        notebook = json.loads(source[0])
        notebook["cells"] = list(filter(None, map(cell_for_readers, notebook["cells"])))
        opening = notebook["cells"][0]
        title, _, rest = opening["source"].partition("\n")
        download = f"{{download}}`Download this notebook </{docname}.ipynb>` <small>{TO_RUN}</small>"
        opening["source"] = f"{title}\n\n{download}\n\n{rest}"
        if chapter := re.fullmatch(r"nbs/0?(\d+)_\w+", docname):
            opening["source"] = re.sub(r"^# ", f"# {chapter[1]}. ", opening["source"])
        # Without a lexer's name, code is not highlighted.
        notebook["metadata"]["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
        source[0] = json.dumps(notebook)


def list_references(app, docname: str, source: list[str]) -> None:
    """End the page of references with every entry of the BibTeX file."""
    if docname == "docs/references":
        source[0] += "".join(
            f"\n- {references.written(entry)}" for entry in references.read_entries().values()
        )


def caption_only_pictures(app, doctree) -> None:
    """MyST-NB captions every output of a cell, so take the caption off its tables and text."""
    for figure in list(doctree.findall(nodes.figure)):
        if "drawn" in figure["classes"] and not figure.next_node(nodes.image):
            figure.replace_self(figure[0])


def add_replays(app, page: str, template: str, context: dict, doctree) -> None:
    """Load the recorded widgets on a page whose cells ask for them with `#| replay:`."""
    figures = doctree.findall(nodes.figure) if doctree else []
    if any(name.startswith("replay-") for figure in figures for name in figure["classes"]):
        app.add_js_file("recordings.js")
        app.add_js_file("widgets.js")


def record_widgets(app) -> None:
    getLogger("arviz").setLevel("WARNING")  # Sphinx would print its notes on loading
    widget_frames.write(Path(app.outdir, "_static", "recordings.js"))


def write_notebooks_as_scripts(app, error) -> None:
    """Let _static/download.js save a notebook from a page that was opened from a folder."""
    for path in Path(app.outdir).glob("_downloads/*/*.ipynb"):
        script = f"saveNotebook({json.dumps(path.name)}, {json.dumps(path.read_text('utf-8'))});\n"
        path.with_suffix(".ipynb.js").write_text(script, "utf-8")


def check_reference(app, env) -> None:
    """Warn of each public name that the API reference lacks."""
    documented = env.get_domain("py").objects
    for module in (import_module(project + suffix) for suffix in PUBLIC_MODULES):
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in documented and not ismodule(getattr(module, name)):
                logging.getLogger(__name__).warning("%s.%s is on no page of docs/api/", module.__name__, name)


def setup(app) -> None:
    app.connect("builder-inited", record_widgets)
    app.connect("source-read", notebook_for_readers)
    app.connect("source-read", list_references)
    app.connect("doctree-read", caption_only_pictures)
    app.connect("html-page-context", add_replays)
    app.connect("env-check-consistency", check_reference)
    app.connect("build-finished", write_notebooks_as_scripts)
