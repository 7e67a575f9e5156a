"""Crossed groups and subjects in space, from the formula to the saved file."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from test_omnibus import curves_with, many_p_values

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.dependence import serial

QUICK = {"basis": "gaussian", "draws": 100, "random_state": 0}
PERSON, ITEM = np.divmod(np.arange(240), 12)
CROSSED = "x + (1 | person) + (1 | item)"
OFFSETS = np.linspace(-1, 1, 21)  # every sample has this shape, so its median is its level


@pytest.fixture(scope="module")
def trials():
    rng = np.random.default_rng(0)
    levels = 2 * rng.normal(size=20)[PERSON] + rng.normal(size=12)[ITEM] + 0.5 * rng.normal(size=240)
    table = pd.DataFrame({"x": ITEM % 2, "person": PERSON, "item": ITEM})
    return qfr.Samples.from_arrays(levels[:, None] + OFFSETS), table, levels.reshape(20, 12)


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(1)
    places = rng.random((150, 2))
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.15))
    table = pd.DataFrame({"x": root @ rng.normal(size=150), "east": places[:, 0], "north": places[:, 1]})
    return qfr.Samples.from_arrays(curves_with(root @ rng.normal(size=150), rng)), table, root


def test_the_level_holds_for_a_covariate_of_the_items():
    rng = np.random.default_rng(2)
    levels = rng.normal(size=(400, 20))[:, PERSON] + rng.normal(size=(400, 12))[:, ITEM]
    curves = curves_with(levels, rng, size=10)
    assert 0.01 < np.mean(many_p_values(ITEM % 2, curves, PERSON, crossed=ITEM) < 0.05) < 0.08
    assert np.mean(many_p_values(ITEM % 2, curves, PERSON) < 0.05) > 0.4


def test_a_complete_table_gives_the_analysis_of_variance(trials):
    samples, table, levels = trials
    fit = qfr.fit(CROSSED, samples, table, **QUICK)
    by_item = levels.mean(axis=0).reshape(6, 2)
    between_items = by_item.var(axis=0, ddof=1).mean()
    assert fit.effect("x", p=0.5)["sd"].item() == pytest.approx(np.sqrt(between_items / 3), rel=0.05)

    left = levels - levels.mean(axis=0) - levels.mean(axis=1, keepdims=True) + levels.mean()
    error = np.sum(left**2) / (19 * 11)
    expected = {
        "Intercept | person": levels.mean(axis=1).var(ddof=1) - error / 12,
        "Intercept | item": between_items - error / 20,
        "residual": error,
    }
    found = fit.variance_components(p=0.5)["variance"].droplevel("p").to_dict()
    assert found == pytest.approx(expected, rel=0.02)


def test_the_summary_says_which_reading_was_taken_whatever_the_terms_order(trials):
    samples, table, _ = trials
    first, second = (
        qfr.fit(each, samples, table, **QUICK).summary()
        for each in (CROSSED, "x + (1 | item) + (1 | person)")
    )
    assert first.loc["x", "omnibus_p"] == second.loc["x", "omnibus_p"]
    assert "are taken as crossed" in " ".join(first.attrs["notes"])


def test_items_that_the_model_does_not_know_of_bring_a_warning(trials):
    _, table, levels = trials
    long = table.assign(y=list(levels.reshape(-1, 1) + OFFSETS)).explode("y").astype({"y": float})
    samples = qfr.Samples.from_long(long, subject=["person", "item"], value="y")
    items = table.groupby("item")[["x"]].first()
    with pytest.warns(qfr.QuantletWarning, match=r"add \(1 \| person\) \+ \(1 \| item\)"):
        qfr.fit("x", samples, items, groups="person", **QUICK)


def test_the_level_holds_in_space(sites):
    _, table, root = sites
    rng = np.random.default_rng(3)
    places = table[["east", "north"]].to_numpy()
    rates = []
    for x in rng.normal(size=(8, 150)) @ root.T:
        curves = curves_with(rng.normal(size=(100, 150)) @ root.T, rng, size=10)
        rates.append([np.mean(many_p_values(x, curves, places=known) < 0.05) for known in (places, None)])
    in_space, independent = np.mean(rates, axis=0)
    assert in_space < 0.09 and independent > 0.2


def test_a_trend_across_the_whole_region_brings_a_warning(sites):
    _, table, _ = sites
    rng = np.random.default_rng(5)
    samples = qfr.Samples.from_arrays(curves_with(10 * table["north"].to_numpy(), rng))
    table = table.assign(x=table["east"] ** 2, local=rng.normal(size=150))
    with pytest.warns(qfr.QuantletWarning, match="The residuals and 'x' both change mostly across"):
        qfr.fit("x + local", samples, table, coordinates=["east", "north"], **QUICK)
    cured = qfr.fit("x + north", samples, table, coordinates=["east", "north"], **QUICK)
    assert "whole region" not in " ".join(cured.summary().attrs["notes"])


def test_degrees_and_turned_kilometres_give_the_same_answer(sites):
    samples, table, _ = sites
    moved = table.assign(
        lon=(table["east"] + 179.5 + 180) % 360 - 180,  # across the date line
        lat=table["north"] - 0.5,
        u=80 * (table["east"] + table["north"]),
        v=80 * (table["east"] - table["north"]),
    )
    fits = [
        qfr.fit("x", samples, moved, coordinates=names, **QUICK)
        for names in (["east", "north"], ["lat", "lon"], ["u", "v"])
    ]
    p_values = [fit.summary().loc["x", "omnibus_p"] for fit in fits]
    np.testing.assert_allclose(p_values, p_values[0], rtol=0.01)
    assert "as longitude and latitude" in repr(fits[1].summary()).replace("\n", " ")


def test_patterns_from_some_landmarks_span_those_from_all(sites, monkeypatch):
    places = np.random.default_rng(4).random((400, 2))
    exact = serial.broad_patterns(places)
    monkeypatch.setattr(serial, "MOST_LANDMARKS", 150)
    cosines = np.linalg.svd(exact @ serial.broad_patterns(places).T * 8 / 400, compute_uv=False)
    assert cosines[:6].min() > 0.95  # the last ones can change places with those that are left out


def test_both_are_saved_reported_and_cross_validated(trials, sites, tmp_path):
    studies = {
        "crossed": (CROSSED, *trials[:2], {}),
        "in space": ("x", *sites[:2], {"coordinates": ["east", "north"]}),
    }
    for words, (formula, samples, table, options) in studies.items():
        fit = qfr.fit(formula, samples, table, **QUICK, **options)
        fit.save(tmp_path / "fit.qfr", overwrite=True)
        loaded = qfr.load(tmp_path / "fit.qfr")
        assert repr(loaded.summary()) == repr(fit.summary())
        pd.testing.assert_frame_equal(loaded.effect("x"), fit.effect("x"))
        loaded.report(tmp_path / "report.html", overwrite=True)
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert words in page and "taken to be independent" not in page
        assert len(qfr.cross_validate([formula], samples, table, folds=3, **QUICK, **options)) >= 1


def test_the_command_takes_coordinates(sites, tmp_path, capsys):
    samples, table, _ = sites
    long = table.assign(y=[samples.values(site) for site in table.index]).explode("y")
    long.rename_axis("site").to_csv(tmp_path / "sites.csv")
    reading = ["--subject", "site", "--value", "y", "--formula", "x"]
    assert not main(["check", str(tmp_path / "sites.csv"), *reading, "--coordinates", "east", "north"])
    model = ["--coordinates", "east", "north", "--basis", "gaussian", "--out", str(tmp_path / "out")]
    assert not main(["fit", str(tmp_path / "sites.csv"), *reading, *model])
    assert "broad patterns in space" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"lon": 200.0, "lat": 95.0}, {"coordinates": ["lon", "lat"]}, "degrees from -90 to 90"),
        ({"east": 1, "north": 2}, {"coordinates": ["east", "north"]}, "only 1 distinct place"),
        ({}, {"coordinates": ["east", "east"]}, "different columns"),
        ({}, {"coordinates": ["east", "north"], "order": "east"}, "cannot be used together"),
        ({}, {"coordinates": ["east", "north"], "covariance": "diagonal"}, "robust"),
    ],
)
def test_bad_coordinates_name_the_cause(sites, change, options, message):
    samples, table, _ = sites
    with pytest.raises(ValueError, match=message):
        qfr.fit("x", samples, table.assign(**change), **QUICK, **options)
