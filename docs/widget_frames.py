"""Record the basis widgets at every setting, so that the site can replay them with no kernel.

The real widgets are moved, and their panels are read back as lines and ticks, which _static/widgets.js draws.
A place in a panel is a pair of whole numbers from 0 to SIDE, from the top left corner.
"""

import itertools
import json
from pathlib import Path

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D

import quantletqfr as qfr
from quantletqfr.figures.canvas import P_LABEL, written

SIDE = 1000
DAYS = ["2013-01-01", "2013-03-08", "2013-07-10", "2013-09-21"]  # of different shapes


def to_panel(ax):
    return ax.transAxes.inverted() + Affine2D().scale(SIDE, -SIDE).translate(0, SIDE)


def places(outline: Outline, transform, *, simplify: bool) -> str:
    """Write an outline's points for SVG, leaving out those that would not change the picture."""
    outline = Outline(transform.transform(outline.vertices))
    if simplify:
        outline.simplify_threshold = 0.7
        outline = Outline(outline.cleaned(simplify=True).vertices[:-1])
    return " ".join(f"{x},{y}" for x, y in outline.vertices.round().astype(int))


def ticks(ax, axis, which: int) -> list:
    values = axis.get_majorticklocs()
    points = np.tile([ax.get_xlim()[0], ax.get_ylim()[0]], (len(values), 1))
    points[:, which] = values
    at = (ax.transData + to_panel(ax)).transform(points)[:, which].round()
    labels = axis.get_major_formatter().format_ticks(values)
    return [[int(place), label] for place, label in zip(at, labels, strict=True) if 0 <= place <= SIDE]


def label_of(artist) -> str:
    return "" if artist.get_label().startswith("_") else artist.get_label()


def marks(ax) -> list[dict]:
    """List a panel's filled areas and then its lines."""
    found = [
        {
            "points": places(area.get_paths()[0], ax.transData + to_panel(ax), simplify=True),
            "fill": to_hex(area.get_facecolor()[0]),
            "label": label_of(area),
        }
        for area in ax.collections
    ]
    for line in ax.lines:
        dots = line.get_marker() != "None"
        found.append(
            {
                "points": places(line.get_path(), line.get_transform() + to_panel(ax), simplify=not dots),
                "colour": to_hex(line.get_color()),
                "width": line.get_linewidth() * (line.get_linestyle() != "None"),
                "dash": {"--": "6 3", ":": "2 3"}.get(line.get_linestyle(), ""),
                "dots": dots * line.get_markersize() * (0.25 if line.get_marker() == "." else 0.6),
                "label": label_of(line),
            }
        )
    return found


def record(widget, controls: dict[str, list]) -> dict:
    """Move a widget through every combination of its controls' values. What recurs is stored once."""
    pools = {"marks": {}, "panels": {}}

    def stored(pool: str, item: dict) -> int:
        return pools[pool].setdefault(json.dumps(item), len(pools[pool]))

    def panel(ax) -> dict:
        return {
            "title": ax.get_title("left"),
            "aspect": round(ax.bbox.height / ax.bbox.width, 2),
            "x": {"label": ax.get_xlabel() or P_LABEL, "ticks": ticks(ax, ax.xaxis, 0)},
            "y": {"label": ax.get_ylabel().replace("\n", " "), "ticks": ticks(ax, ax.yaxis, 1)},
            "marks": [stored("marks", mark) for mark in marks(ax)],
        }

    described = [
        {
            "label": widget.controls[name].tooltip,
            "values": list(map(written, values)),
            "start": values.index(widget.controls[name].value),
            "slider": not isinstance(values[0], str),
        }
        for name, values in controls.items()
    ]
    widget.figure.canvas.print_png = lambda *_, **__: None  # its pictures are slow to draw, and not needed
    frames = []
    for setting in itertools.product(*controls.values()):
        for name, value in zip(controls, setting, strict=True):
            widget.controls[name].value = value
        panels = [stored("panels", panel(ax)) for ax in widget.figure.axes]
        frames.append({"panels": panels, "caption": widget.children[-1].value})
    return {"controls": described, "frames": frames} | {
        name: list(map(json.loads, pool)) for name, pool in pools.items()
    }


def write(path: Path) -> None:
    """Write the recordings as a script, which a page opened from a folder may load, unlike JSON."""
    samples, _ = qfr.datasets.load_flights()
    basis = qfr.Quantlets(random_state=0, progress=False).fit(samples)
    chooser, inspector = qfr.widgets.BasisChooser(basis, samples), qfr.widgets.BasisInspector(basis, samples)
    quantlets = list(range(1, basis.n_basis_ + 1))
    recordings = {
        "BasisChooser": record(chooser, {"min_count": list(chooser.controls["min_count"].options)}),
        "BasisInspector": record(inspector, {"quantlet": quantlets, "subject": DAYS}),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"const RECORDINGS = {json.dumps(recordings, separators=(',', ':'))};\n", "utf-8")
