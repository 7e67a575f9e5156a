"""Spread that follows the covariates: reference centiles, and the band for a new subject."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantletqfr as qfr
from quantletqfr.errors import InputError

QUICK = {"basis": "gaussian", "draws": 400, "random_state": 0}
NORMAL = stats.norm.ppf(np.arange(1, 100) / 100)


def subjects(level, spread=10.0):
    return qfr.Samples.from_arrays(np.asarray(level)[:, None] + np.reshape(spread, (-1, 1)) * NORMAL)


def ageing(rng, ages):
    """The level's standard deviation doubles every 25 years."""
    return subjects(100 + 0.5 * ages + 4 * 2 ** (ages / 25 - 1) * rng.normal(size=len(ages)))


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.uniform(25, 75, 2000), "sex": rng.choice(["f", "m"], 2000)})
    return qfr.fit("age + sex", ageing(rng, table["age"].to_numpy()), table, **QUICK)


@pytest.mark.parametrize("age", [30, 50, 70])
def test_centiles_match_the_closed_form(fit, age):
    levels = np.array([0.05, 0.5, 0.9])
    table = fit.centiles({"age": age, "sex": "f"}, levels=levels, p=[0.5, 0.9])
    assert table.index.names == ["row", "p"] and table.columns.tolist() == levels.tolist()
    spread = 4 * 2 ** (age / 25 - 1)
    truth = 100 + 0.5 * age + 10 * stats.norm.ppf([[0.5], [0.9]]) + spread * stats.norm.ppf(levels)
    np.testing.assert_allclose(table, truth, atol=0.2 * spread)


@pytest.mark.parametrize("age", [28, 72])
def test_the_band_holds_the_young_and_the_old(fit, age):
    band = fit.new_subject_band({"age": age, "sex": "m"})
    curves = ageing(np.random.default_rng(1), np.full(2000, age)).quantiles
    held = np.all((band["lower"].to_numpy() <= curves) & (curves <= band["upper"].to_numpy()), axis=1)
    assert 0.92 < held.mean() < 0.98


def test_the_summary_names_only_the_term_that_changes_the_spread(fit):
    [note] = [note for note in fit.summary(permutations=0).attrs["notes"] if "spread between" in note]
    assert "'age'" in note and "sex" not in note


def test_centiles_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.qfr")
    loaded = qfr.load(tmp_path / "fit.qfr")
    rows = {"age": [30, 70], "sex": "f"}
    assert loaded.centiles(rows).equals(fit.centiles(rows))
    assert loaded.new_subject_band(rows).equals(fit.new_subject_band(rows))


def test_centiles_are_ordered_both_ways_and_keep_their_bounds(fit):
    table = fit.centiles({"age": 75, "sex": "f"}, levels=[0.01, 0.3, 0.31, 0.99], bounds=(100, None))
    assert table.to_numpy().min() == 100
    assert np.diff(table, axis=0).min() >= 0 and np.diff(table, axis=1).min() >= 0


def test_the_spread_can_grow_in_one_tail_alone():
    rng = np.random.default_rng(2)
    arm = np.arange(600) % 2
    upper = 10 * rng.lognormal(0, 0.05 + 0.3 * arm)[:, None] * np.maximum(NORMAL, 0)
    samples = qfr.Samples.from_arrays(rng.normal(size=(600, 1)) + 10 * np.minimum(NORMAL, 0) + upper)
    result = qfr.fit("arm", samples, pd.DataFrame({"arm": arm}), **QUICK | {"basis": "pca"})
    widths = result.centiles({"arm": [0, 1]}, p=[0.1, 0.95]).pipe(lambda table: table[0.95] - table[0.05])
    assert widths[1, 0.1] / widths[0, 0.1] == pytest.approx(1, abs=0.2)
    assert widths[1, 0.95] / widths[0, 0.95] > 3.5


def test_centiles_follow_sampling_weights():
    rng = np.random.default_rng(3)
    level = rng.normal(size=1500)
    table = pd.DataFrame({"weight": np.exp(0.5 * level)})  # the population is then normal around 0.5
    result = qfr.fit("1", subjects(level), table, sampling_weights="weight", **QUICK)
    found = result.centiles(pd.DataFrame(index=[0]), levels=[0.1, 0.5], p=0.5)
    np.testing.assert_allclose(found.iloc[0], stats.norm.ppf([0.1, 0.5], 0.5), atol=0.12)


def test_a_known_patient_has_narrower_centiles_and_patients_are_counted():
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"id": np.repeat(np.arange(60), 5), "x": rng.normal(size=300)})
    level = 3 * rng.normal(size=60)[table["id"]] + rng.normal(size=300)
    result = qfr.fit("x", subjects(level), table, groups="id", **QUICK)
    found = result.centiles({"x": 0, "id": [7, None]}, levels=[0.16, 0.84], p=0.5)
    np.testing.assert_allclose((found[0.84] - found[0.16]) / 2, [1.1, np.sqrt(10)], rtol=0.25)
    with pytest.raises(InputError, match="at least 99 levels of 'id', and the fit has 60"):
        result.centiles({"x": 0}, levels=0.99)


@pytest.mark.parametrize("levels", [[5, 95], [], "high", 0, np.nan])
def test_bad_levels_are_refused(fit, levels):
    with pytest.raises(InputError, match="between 0 and 1"):
        fit.centiles({"age": 50, "sex": "f"}, levels=levels)


def test_an_older_file_says_to_fit_again():
    older = qfr.load(Path(__file__).parent / "fixtures" / "robust-v2.qfr")
    with pytest.raises(InputError, match="older file"):
        older.centiles(older.covariates[:1])


def test_averaging_over_other_covariates_gives_the_centiles_of_the_mixture(fit):
    rng = np.random.default_rng(5)
    ages = rng.uniform(25, 75, 100_000)
    levels = 100 + 0.5 * ages + 4 * 2 ** (ages / 25 - 1) * rng.normal(size=len(ages))
    found = fit.centiles({"sex": "f"}, others="average", p=0.5)
    np.testing.assert_allclose(found.iloc[0], np.quantile(levels, [0.05, 0.5, 0.95]), atol=1.5)
