"""Weights on values and on subjects."""

import os
import shlex
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.data import store
from quantletqfr.files import large

pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")

LONG = {"subject": "id", "value": "y", "weight": "w"}
QUICK = {"basis": "gaussian", "draws": 200, "random_state": 0}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def survey(n=12, size=60):
    rng = np.random.default_rng(0)
    ids = rng.permutation(np.repeat(np.arange(n), size))
    values = np.maximum(rng.gamma(2, 5, len(ids)).round() - 4, 0)  # many ties, and a floor
    table = pd.DataFrame({"id": ids, "y": values, "w": rng.integers(0, 9, len(ids)) * 1.0, "x": ids % 2})
    table.loc[3, ["y", "w"]] = np.nan
    return table


def contents(samples):
    parts = samples.sizes, samples.n_values, samples.n_missing
    return {key: [*(part[key] for part in parts), *samples.values(key)] for key in samples.subjects}


@pytest.mark.parametrize("weights", [0.1, 7, lambda table: 1 + table["id"] / 3])
def test_equal_weights_change_nothing(weights):
    table = survey().assign(w=weights)
    plain = qfr.Samples.from_long(table, subject="id", value="y", covariates="x")
    weighted = qfr.Samples.from_long(table, **LONG, covariates="x")
    assert contents(weighted) == contents(plain)
    assert qfr.fit("x", weighted, **QUICK).effect("x").equals(qfr.fit("x", plain, **QUICK).effect("x"))


def test_neither_the_scale_nor_the_order_of_rows_matters():
    table = survey()
    samples = qfr.Samples.from_long(table, **LONG)
    assert contents(qfr.Samples.from_long(table.sample(frac=1, random_state=1), **LONG)) == contents(samples)
    for scale in (1e-200, 0.1, 3e200):
        scaled = qfr.Samples.from_long(table.assign(w=table["w"] * scale), **LONG)
        np.testing.assert_allclose(scaled.quantiles, samples.quantiles, atol=1e-11)
    durations = table.assign(w=pd.to_timedelta(table["w"], unit="min"))
    np.testing.assert_allclose(qfr.Samples.from_long(durations, **LONG).quantiles, samples.quantiles)


def assert_agrees_with_numpy(table, samples):
    """Each equivalent value lies between the weighted quantiles at the ends of its slice."""
    for key, own in table.dropna().groupby("id"):
        values, size = samples.values(key), samples.sizes[key]
        assert abs(size - own["w"].sum() ** 2 / (own["w"] ** 2).sum()) <= 0.5 + 1e-6
        assert np.isclose(values.mean(), np.average(own["y"], weights=own["w"]))
        ends = np.quantile(own["y"], np.linspace(0, 1, size + 1), weights=own["w"], method="inverted_cdf")
        assert np.all((ends[:-1] <= values) & (values <= ends[1:] + 1e-9))
    assert samples.p[0] == 1 / (samples.sizes.min() + 1)


def test_whole_weights_give_the_slices_of_repeated_values():
    table = survey()
    samples = qfr.Samples.from_long(table, **LONG)
    for key, own in table.dropna().groupby("id"):
        size = samples.sizes[key]
        repeated = np.sort(np.repeat(own["y"], own["w"].astype(int) * size)).reshape(size, -1)
        np.testing.assert_allclose(samples.values(key), repeated.mean(axis=1), atol=1e-11)
        tied = repeated[:, 0] == repeated[:, -1]
        assert np.array_equal(samples.values(key)[tied], repeated[tied, 0])


NEEDS_WEIGHTED_QUANTILE = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 has weighted quantiles")


@NEEDS_WEIGHTED_QUANTILE
def test_skewed_weights_agree_with_numpy():
    table = survey().assign(w=lambda table: np.random.default_rng(1).lognormal(table["y"] / 30))
    assert_agrees_with_numpy(table, qfr.Samples.from_long(table, **LONG))


@NEEDS_WEIGHTED_QUANTILE
@pytest.mark.skipif("QUANTLETQFR_DATA" not in os.environ, reason="QUANTLETQFR_DATA is not set")
def test_real_survey_weights_agree_with_numpy():
    path = Path(os.environ["QUANTLETQFR_DATA"], "cps_wages", "earnings.parquet")
    if not path.exists():
        pytest.skip("the wages are not there")
    table = pd.read_parquet(path, columns=["state_name", "wklyearn", "weight"]).set_axis(
        ["id", "y", "w"], axis=1
    )
    assert_agrees_with_numpy(
        table, qfr.read_samples(path, subject="state_name", value="wklyearn", weight="weight")
    )


def routes(table):
    table.to_csv("a.csv", index=False, sep=";", decimal=",")
    table.to_parquet("a.parquet")
    Path("each").mkdir()
    for key, own in table.groupby("id"):
        own.to_csv(f"each/{key}.csv", index=False)
    return [
        lambda **more: qfr.Samples.from_long(table, **LONG, **more),
        lambda **more: qfr.read_samples("a.csv", **LONG, **more),
        lambda **more: qfr.read_samples("a.parquet", **LONG, out_of_core=True, **more),
        lambda **more: qfr.read_samples("each", value="y", weight="w", **more),
        lambda **more: qfr.Samples.from_long(dd.from_pandas(table, npartitions=3), **LONG, **more),
    ]


@pytest.mark.parametrize(("n", "size"), [(140, 20), (3, 2000)])
def test_every_route_gives_the_same_values(monkeypatch, n, size):
    monkeypatch.setattr(large, "_DEALT_ROWS", 100)
    monkeypatch.setattr(store, "VALUE_BUDGET", 3500)
    first, *others = (contents(read()) for read in routes(survey(n, size)))
    assert all(other == first for other in others)


@pytest.mark.parametrize(
    ("weight", "words"),
    [(-1, "'w' is negative in row"), (np.nan, "'w' is missing in row"), (np.inf, "finite number")],
)
def test_bad_weights_are_refused_with_their_rows(weight, words):
    table = survey(3)
    table.loc[7, "w"] = weight
    for read, row in zip(routes(table), [7, 9, 8, r"\d+", 7], strict=True):
        with pytest.raises(ValueError, match=words) as error:
            read()
        assert error.match(rf"(?i)row {row} of") and "replace=" not in str(error.value)


def test_a_subject_with_only_zero_weights_is_refused_or_left_out():
    table = survey(3).sort_values("id", ignore_index=True)
    table.loc[table["id"] == 1, "w"] = 0
    for read, rows in zip(routes(table), ["60, 61", "62, 63", "61, 62", "2, 3", "60, 61"], strict=True):
        with pytest.raises(ValueError, match=f"Every weight is zero for 1 subject in .*: 1. .*rows {rows}"):
            read()
        with pytest.warns(qfr.QuantletWarning, match="fewer than 2 effective values: 1"):
            assert list(read(min_values=2).subjects) == [0, 2]


def test_weights_need_a_row_for_each_value():
    survey().to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match="weight= cannot be used with a wide table"):
        qfr.read_samples("a.csv", subject="id", weight="w")


def test_unequal_weights_in_one_group_do_not_pass_for_an_effect():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(2000), 40)
    weights = np.where(ids % 2, rng.gamma(1, size=len(ids)), 1)
    table = pd.DataFrame({"id": ids, "y": rng.exponential(size=len(ids)), "w": weights, "x": ids % 2})
    fit = qfr.fit("x", qfr.Samples.from_long(table, **LONG, covariates="x"), **QUICK | {"basis": "pca"})
    effect = fit.effect("x", p=[0.1, 0.5, 0.9])
    assert (effect["mean"].abs() < 3 * effect["sd"]).all()


def test_a_sampling_weight_of_zero_leaves_the_subject_out():
    samples = qfr.Samples.from_long(survey(), subject="id", value="y")
    people = pd.DataFrame({"x": [np.nan, *range(11)], "n": [0, 0, *range(1, 11)]}).rename_axis("id")
    fit = qfr.fit("x", samples, people, sampling_weights="n", **QUICK)
    assert fit.excluded.to_dict() == dict.fromkeys([0, 1], "a sampling weight of zero")
    without = qfr.fit("x", samples.select(range(2, 12)), people[2:], sampling_weights="n", **QUICK)
    assert fit.effect("x").equals(without.effect("x"))
    scores = qfr.cross_validate(["1", "x"], samples, people, sampling_weights="n", **QUICK)
    assert scores.attrs["excluded"] == fit.excluded.to_dict()
    for weights, words in [(0, "zero for every subject"), (people["n"] - 1, "negative for 2 subjects: 0, 1")]:
        with pytest.raises(ValueError, match=words):
            qfr.fit("1", samples, people.assign(n=weights), sampling_weights="n")


def test_the_command_weighs_values_and_subjects_and_saves_both(capsys):
    table = survey().assign(n=lambda table: table["id"] % 5)
    table.to_csv("a.csv", index=False)
    line = "a.csv --subject id --value y --weight w --formula x --sampling-weights n"
    assert main(shlex.split(f"check {line}")) == 0
    assert main(shlex.split(f"fit {line} --basis gaussian --draws 200")) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "weighted by 'w'" in printed and "3 subjects (a sampling weight of zero)" in printed
    samples = qfr.Samples.from_long(table, **LONG, covariates=["x", "n"])
    fit, loaded = qfr.fit("x", samples, sampling_weights="n", **QUICK), qfr.load("results/fit.qfr")
    assert loaded.effect("x").equals(fit.effect("x"))
    subjects = pd.read_csv("results/influence.csv", index_col="subject")
    assert subjects["effective_values"].to_dict() == samples.sizes[subjects.index].to_dict()
    assert subjects["n_values"].to_dict() == samples.n_values[subjects.index].to_dict()
