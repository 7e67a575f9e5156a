"""Re-execute notebooks and save them with small outputs that do not change from run to run."""

import argparse
import base64
import io
import sys
from pathlib import Path

import nbformat
from fastcore.nbio import write_nb
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbdev.clean import clean_nb
from nbdev.config import get_config
from PIL import Image
from references import with_references
from solutions import ROOT, folded, unfolded

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
WIDGET = "application/vnd.jupyter.widget-view+json"


def folding(source: str) -> dict:
    """The metadata that folds a cell: ``tags`` on the site, ``jupyter`` in JupyterLab."""
    if source.startswith(("#| echo: false", "#| hide")):
        return {"tags": ["hide-input"], "jupyter": {"source_hidden": True}}
    return {}


def slide_type(source: str) -> str:
    """Give a lecture's cell its place in the slides. A heading starts one, and a click adds its picture."""
    if source.startswith("#| hide"):
        return "skip"
    if source.startswith("**To present.**"):
        return "notes"
    return "slide" if source.startswith(("# ", "## ")) else "fragment"


def smaller_png(encoded: str) -> str:
    """Redraw a figure with a palette, which takes about a third of the space."""
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    image = image.quantize(128, method=Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
    buffer = io.BytesIO()
    image.save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def is_blank(output: dict) -> bool:
    """Tell what a progress bar leaves behind, and a widget's hidden still picture."""
    return output.get("data", {}).get("text/plain") == ""


def clean(cell: nbformat.NotebookNode) -> None:
    cell.metadata = nbformat.from_dict(folding(cell.source))
    cell.outputs = [output for output in cell.outputs if not is_blank(output)]
    for output in cell.outputs:
        data = output.get("data", {})
        data.pop(WIDGET, None)  # a widget's id means nothing once its kernel has stopped
        if "image/png" in data:
            data["image/png"] = smaller_png(data["image/png"])


def refresh(path: Path) -> None:
    """Run a notebook from its own folder, and save it only if every cell succeeds."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells = [unfolded(cell) for cell in notebook.cells]
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = with_references(cell.source)
    NotebookClient(
        notebook,
        kernel_name="python3",
        extra_arguments=["--log-level=ERROR"],
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(path.parent)}},
    ).execute()
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            clean(cell)
        if path.stem == "lecture":
            cell.metadata.slideshow = {"slide_type": slide_type(cell.source)}
    notebook.cells = [folded(cell) for cell in notebook.cells]
    # Save it as nbdev-clean would, so that running that changes nothing.
    clean_nb(notebook, allowed_cell_metadata_keys=get_config(ROOT).allowed_cell_metadata_keys)
    write_nb(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, usage="make notebook NB=nbs/index.ipynb")
    parser.add_argument("notebooks", nargs="+", type=Path, metavar="NB")
    paths = parser.parse_args().notebooks
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"there is no notebook {', '.join(missing)}")
    for path in paths:
        try:
            refresh(path)
        except (CellExecutionError, ValueError) as error:
            sys.exit(f"{error}\n{path} failed, and is unchanged.")
        print(f"{path}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
