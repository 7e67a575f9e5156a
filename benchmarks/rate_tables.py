"""Turn the designs' outcomes into the first tables and the figure of the calibration page."""

import matplotlib.style
import numpy as np
import pandas as pd
from designs import DESIGNS
from matplotlib.figure import Figure

MOMENTS = ["mean", "sd", "skewness", "kurtosis"]


def percentages(outcomes, key):
    """Give one design's rates by measure and model. Where there are several true curves, the worst counts."""
    own = outcomes[outcomes["design"] == key]
    rates = 100 * own.groupby(["model", "measure", "term"])["value"].mean()
    rates = rates.groupby(["measure", "model"]).min().unstack()
    rates.loc["misses"] = rates.loc["gbpv"] if DESIGNS[key].measure == "level" else 100 - rates.loc["holds"]
    return rates, own["number"].nunique()


def error_designs(outcomes):
    return [key for key in outcomes["design"].unique() if DESIGNS[key].measure != "power"]


def error_table(outcomes):
    rows = []
    for key in error_designs(outcomes):
        rates, count = percentages(outcomes, key)
        row = {"Design": DESIGNS[key].title, "Data sets": f"{count:,}"}
        row["Band misses: default"] = f"**{rates.loc['misses', 'default']:.1f}**"
        row["Band misses: paper's"] = f"{rates.loc['misses', 'paper']:.0f}"
        if DESIGNS[key].measure == "level":
            row |= {
                f"`{test}`": f"{rates.loc[test, 'default']:.1f}" for test in ("permutation_p", "omnibus_p")
            }
            row |= {
                name: "{:.1f} ({:.0f})".format(*rates.loc[name, ["default", "paper"]]) for name in MOMENTS
            }
        rows.append(row)
    return pd.DataFrame(rows)


def short_name(term):
    return term.removeprefix("group[").split()[0]


def power_table(outcomes):
    columns = {
        "`omnibus_p`": ("default", "omnibus_p"),
        "feature extraction": ("default", "features"),
        "`permutation_p`": ("default", "permutation_p"),
        "`gbpv`": ("default", "gbpv"),
        "`gbpv`, paper's model": ("paper", "gbpv"),
    }
    own = outcomes[[DESIGNS[key].measure == "power" for key in outcomes["design"]]]
    rates = 100 * own.groupby(["model", "measure", "term"])["value"].mean()
    table = pd.DataFrame({name: rates[at] for name, at in columns.items()}).map("{:.1f}".format)
    return table.rename(index=short_name).rename_axis("Change").reset_index()


def width_table(outcomes):
    """Compare the widths on the data sets that both models ran."""
    own = outcomes.query("design == 'paper' and measure == 'width'")
    widths = (
        own.pivot(index=["term", "number"], columns="model", values="value").dropna().groupby("term").mean()
    )
    table = widths.assign(ratio=widths["default"] / widths["paper"]).map("{:.3f}".format)
    return (
        table.rename(index=short_name, columns={"paper": "paper's model"}).rename_axis("Effect").reset_index()
    )


@matplotlib.style.context("quantletqfr.style")
def draw_rates(outcomes):
    keys = error_designs(outcomes)
    misses = pd.DataFrame([percentages(outcomes, key)[0].loc["misses"] for key in keys])
    figure, rows = Figure(figsize=(8.4, 1.2 + 0.25 * len(keys)), layout="constrained"), np.arange(len(keys))
    ax = figure.subplots()
    ax.axvline(5, color="0.3", linewidth=1)
    ax.hlines(rows, misses["default"], misses["paper"], color="0.8", zorder=1)
    ax.plot(misses["paper"], rows, "o", color="C1", markerfacecolor="white", label="the paper's model")
    ax.plot(misses["default"], rows, "o", color="C0", label="the default")
    ax.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    ax.set(xlim=(0, 104), xticks=[0, 1, 5, 10, 25, 50, 100], ylim=(len(keys) - 0.5, -0.7))
    ax.set_xlabel("The 95% joint band misses the true curve (% of data sets)")
    ax.set_yticks(rows, [DESIGNS[key].title.replace("`", "") for key in keys])
    figure.legend(loc="outside upper right", ncols=2)
    return figure
