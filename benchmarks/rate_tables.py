"""Turn the designs' outcomes into the first tables and the figure of the calibration page."""

import matplotlib.style
import numpy as np
import pandas as pd
from designs import DESIGNS
from matplotlib.figure import Figure

MOMENTS = ["mean", "sd", "skewness", "kurtosis"]


def percentages(outcomes, key):
    """Give the default's rates (measure, term) in one design, and its number of data sets."""
    own = outcomes.query("design == @key and model == 'default'")
    return 100 * own.groupby(["measure", "term"])["value"].mean(), own["number"].nunique()


def designs_that_measure(outcomes, *measures):
    return [key for key in DESIGNS if key in set(outcomes["design"]) and DESIGNS[key].measure in measures]


def error_table(outcomes):
    """Where there are several true curves or moments, the worst counts."""
    rows = []
    for key in designs_that_measure(outcomes, "level", "coverage", "prediction"):
        rates, count = percentages(outcomes, key)
        row = {"Design": DESIGNS[key].title, "Data sets": f"{count:,}"}
        if DESIGNS[key].measure != "level":
            row["Band"] = f"{100 - rates['holds'].min():.1f}"
        elif rates["not testable", "x"] == 100:
            row["`omnibus_p`"] = "not testable"
        else:
            row["`omnibus_p`"] = f"{rates['omnibus_p', 'x']:.1f}"
            row["Band"] = f"{rates['gbpv', 'x']:.1f}"
            row["`permutation_p`"] = f"{rates['permutation_p', 'x']:.1f}"
            row["Moments"] = f"{rates[MOMENTS].max():.1f}"
        rows.append(row)
    return pd.DataFrame(
        rows, columns=["Design", "Data sets", "`omnibus_p`", "Band", "`permutation_p`", "Moments"]
    )


def small_study_table(outcomes):
    keys = designs_that_measure(outcomes, "small")
    power = [f"{percentages(outcomes, key)[0]['omnibus_p', 'x']:.0f}" for key in keys]
    return pd.DataFrame({"Study": [DESIGNS[key].title for key in keys], "`omnibus_p`": power})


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


def study_table(rates):
    """Summarise the random studies' rates, by layout and in all."""
    tests = {"omnibus_p": "`omnibus_p`", "gbpv": "Band", "paper": "Paper's band"}
    rows = []
    for layout, own in [*rates.groupby("layout"), ("all", rates)]:
        cells = {
            name: f"{100 * own[test].median():.1f} ({100 * own[test].max():.1f})"
            for test, name in tests.items()
        }
        rows.append({"Layout": layout, "Studies": len(own), **cells})
    return pd.DataFrame(rows)


def missed_studies(rates, limit=0.09):
    missed = rates[rates[["omnibus_p", "gbpv"]].max(axis=1) > limit]
    numbers = (100 * missed[["omnibus_p", "gbpv", "warned"]]).round(1)
    return pd.concat([missed["study"], numbers], axis=1).reset_index()


@matplotlib.style.context("quantletqfr.style")
def draw_rates(rates):
    """Draw a dot for each random study: the default's two tests beside the paper's."""
    tests = {
        "omnibus_p": "default: omnibus_p",
        "gbpv": "default: joint band",
        "paper": "paper's model: joint band",
    }
    layouts = sorted(set(rates["layout"]))
    rows = rates["layout"].map(layouts.index) + np.random.default_rng(0).uniform(-0.22, 0.22, len(rates))
    figure = Figure(figsize=(8.4, 3), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for ax, (test, title) in zip(axes, tests.items(), strict=True):
        ax.axvline(5, color="0.3", linewidth=1)
        color = "C1" if test == "paper" else "C0"
        ax.plot(100 * rates[test], rows, "o", color=color, markersize=4, alpha=0.7, clip_on=False)
        ax.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
        ax.set(title=title, xlim=(0, 104), xticks=[0, 1, 5, 10, 25, 50, 100])
    axes[0].set_yticks(range(len(layouts)), layouts)
    figure.supxlabel("False positives at the 5% level (% of a study's data sets)", fontsize="medium")
    return figure
