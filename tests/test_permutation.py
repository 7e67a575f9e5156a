"""The resampling tests, against enumeration, and their level where the rows are not alike."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantletqfr as qfr
from quantletqfr.dependence.kinds import choose_dependence
from quantletqfr.inference import permutation
from quantletqfr.inference.aspects import Looks
from quantletqfr.model.structure import Structure

# Two coefficients, each a point of the curve, and no aspect.
TWO_POINTS = Looks(np.c_[np.zeros((2, 4)), np.eye(2), np.zeros((2, 2))], np.array([0.3, 0.7]))


def p_values(design, response, tests=([1],), count=199, seed=0, sampling=None, **known):
    structure = Structure(choose_dependence(len(design), **known), sampling)
    rng = np.random.default_rng(seed)
    found = permutation.permutation_tests(
        design, response, TWO_POINTS, tests, structure, count=count, rng=rng
    )
    return found.p


def test_shuffling_agrees_with_every_split_of_ten_subjects():
    response = np.random.default_rng(0).gamma(2, size=(10, 2)) + 1.5 * (np.arange(10) < 3)[:, None]
    left = response - response.mean(axis=0)

    def statistic(members):
        f = np.isin(np.arange(10), members) - 0.3
        return np.max(np.abs(f @ left) / np.sqrt(f**2 @ left**2))

    every = np.array([statistic(members) for members in itertools.combinations(range(10), 3)])
    (found,) = p_values(np.c_[np.ones(10), np.arange(10) < 3], response, count=20_000)
    assert found == pytest.approx(np.mean(every >= every[0] - 1e-12), abs=0.008)


def test_the_gaussian_limit_agrees_with_shuffling(monkeypatch):
    rng = np.random.default_rng(1)
    x = np.arange(900) % 2
    design, response = np.c_[np.ones(900), x], rng.gamma(2, size=(900, 2)) + 0.02 * x[:, None]
    limit = p_values(design, response, count=8000)
    monkeypatch.setattr(permutation, "MANY_UNITS", 10**6)
    assert 0.01 < limit[0] < 0.9 and limit == pytest.approx(p_values(design, response, count=8000), abs=0.025)


@pytest.mark.parametrize("small_sd", [5, 0.2])
def test_the_level_holds_when_a_small_group_varies_differently(small_sd):
    rng, small = np.random.default_rng(2), np.arange(60) < 12
    design, sd = np.c_[np.ones(60), small], np.where(small, small_sd, 1)[:, None]
    found = [p_values(design, sd * rng.normal(size=(60, 2)), seed=seed) for seed in range(400)]
    assert 0.05 < np.mean(np.array(found) <= 0.1) < 0.14


def test_the_level_holds_with_groups():
    rng, groups, found = np.random.default_rng(0), np.repeat(np.arange(16), [2, 3, 4, 5] * 4), []
    for seed in range(300):
        between, nuisance = rng.normal(size=(2, 16))[:, groups]
        design = np.c_[np.ones(56), between + nuisance, nuisance + rng.normal(size=56), nuisance]
        response = 2 * rng.normal(size=(16, 2))[groups] + rng.normal(size=(56, 2)) + 3 * nuisance[:, None]
        response += rng.normal(size=(16, 2))[groups] * design[:, [2]]  # each person's own slope
        found.append(p_values(design, response, [[1], [2]], count=99, seed=seed, groups=groups))
    np.testing.assert_allclose(np.mean(np.array(found) <= 0.1, axis=0), 0.1, atol=0.05)


P = np.arange(1, 400) / 400
Z = stats.norm.ppf(P)


@pytest.mark.parametrize(
    ("change", "aspect"),
    [
        (1.5 + 0 * Z, "level"),
        (0.15 * Z, "spread"),
        (0.08 * (Z**2 - 1), "skewness"),
        (0.05 * (Z**3 - 3 * Z), "tails"),
        (0.3 * np.exp(-(((P - 0.6) / 0.04) ** 2)), "p 0.[56]"),
    ],
)
def test_the_omnibus_test_names_what_changed(change, aspect):
    rng, arm = np.random.default_rng(3), np.arange(60) % 2
    values = (
        np.sort(3 * rng.normal(size=(60, 399)), axis=1) + rng.normal(size=(60, 1)) + np.outer(arm, change)
    )
    fit = qfr.fit(
        "arm",
        qfr.Samples.from_arrays(values),
        pd.DataFrame({"arm": arm}),
        basis="pointwise",
        draws=200,
        random_state=0,
    )
    row = fit.summary().loc["arm"]
    assert row["omnibus_p"] < 0.01 and pd.Series([row["aspect"]]).str.match(aspect).all()
    if aspect != "level":
        assert row["permutation_p"] > 0.05, "the largest effect is hidden by the differences in level"
