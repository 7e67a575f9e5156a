"""The p-value that users quote: its level, its power, and what must not change it."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import quantletqfr as qfr
from quantletqfr.dependence.kinds import choose_dependence
from quantletqfr.inference import omnibus
from quantletqfr.model import robust
from quantletqfr.model.structure import Working

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")
P = np.arange(1, 400) / 400
Z = stats.norm.ppf(P)
QUICK = {"basis": "gaussian", "draws": 100, "random_state": 0}


def fitted(values, table, formula="x", **options):
    samples = values if isinstance(values, qfr.Samples) else qfr.Samples.from_arrays(values)
    return qfr.fit(formula, samples, pd.DataFrame(table), **QUICK | options)


def quoted(*arguments, **options):
    return fitted(*arguments, **options).summary(permutations=0).loc["x", "omnibus_p"]


def many_p_values(x, curves, groups=None, times=None, **known):
    """Test many data sets (sets, n, L) of one design in one call, as measures."""
    bins = omnibus.bins_of(np.arange(1, curves.shape[-1] + 1) / (curves.shape[-1] + 1))
    values = bins.averages(curves)
    summaries = omnibus.Summaries(values, bins.p, bins.widths, np.zeros(values.shape[::2]), None)
    design = np.c_[np.ones(len(x)), x]
    working = Working(np.ones(len(x)), groups, 0)
    model = robust.least_squares(design, working, choose_dependence(len(x), groups, times, **known))
    regressed = robust.regress(model, values, widths=bins.widths)
    directions = omnibus.term_directions(model, [range(1, design.shape[1])])
    return omnibus.omnibus_test(regressed, summaries, directions).p_value


def curves_with(levels, rng, size=30):
    """Give skewed curves whose level and spread follow `levels` (sets, n)."""
    values = np.sort(rng.gamma(3, size=(*levels.shape, size)), axis=-1)
    return levels[..., None] + np.exp(0.1 * levels[..., None]) * values


def drift(rng, *shape):
    return lfilter([0.7], [1, -0.7], rng.normal(size=shape))


def null_design(name, rng, sets):
    if name == "balanced":
        return np.arange(30) % 2, rng.normal(size=(sets, 30)), {}
    if name == "factor":
        return np.eye(4)[np.arange(48) % 4, 1:], rng.normal(size=(sets, 48)), {}
    if name == "a small, noisy group":
        x = np.arange(50) < 10
        return x, rng.normal(size=(sets, 50)) * (1 + 2 * x) * 0.3, {}
    person, visit = np.divmod(np.arange(64), 4)
    if name == "between people":
        return person % 2, rng.normal(size=(sets, 16))[:, person], {"groups": person}
    if name == "own effects":
        x = visit % 2
        return x, (2 * x - 1) * rng.normal(size=(sets, 16))[:, person], {"groups": person}
    return drift(rng, 100), drift(rng, sets, 100), {"times": np.arange(100.0)}


@pytest.mark.parametrize(
    "name", ["balanced", "factor", "a small, noisy group", "between people", "own effects", "series"]
)
def test_the_level_holds(name):
    rng = np.random.default_rng(0)
    x, levels, dependence = null_design(name, rng, 1000)
    p_values = many_p_values(x, curves_with(levels, rng), **dependence)
    assert 0.02 < np.mean(p_values < 0.05) < 0.075
    assert np.mean(p_values < 0.01) < 0.02


def test_the_level_holds_in_a_panel_with_common_shocks():
    rng = np.random.default_rng(1)
    place, day = np.divmod(np.arange(240), 30)
    x = drift(rng, 30)[day] + rng.normal(size=240)
    curves = curves_with(drift(rng, 300, 30)[:, day] + rng.normal(size=(300, 8))[:, place], rng, size=10)
    assert np.mean(many_p_values(x, curves, place, day * 1.0) < 0.05) < 0.08
    assert np.mean(many_p_values(x, curves, place) < 0.05) > 0.3


def test_the_level_holds_on_real_curves_with_a_rare_label():
    rng = np.random.default_rng(2)
    days = qfr.datasets.load_flights()[0].quantiles[:, ::16]
    curves = days[rng.integers(len(days), size=(1000, 50))]
    assert np.mean(many_p_values(np.arange(50) < 4, curves) < 0.05) < 0.07


def test_the_summarys_omnibus_p_holds_its_level():
    rng = np.random.default_rng(3)
    table = {"x": np.arange(20) % 2}
    found = np.array([quoted(curves, table) for curves in curves_with(rng.normal(size=(120, 20)), rng)])
    assert 0.1 < np.mean(found < 0.2) < 0.3


def test_a_measure_in_an_array_gets_the_p_value_that_it_gets_alone():
    rng = np.random.default_rng(4)
    x = rng.lognormal(size=24)
    curves = curves_with(rng.normal(size=(5, 24)) * np.sqrt(x), rng) * np.logspace(-6, 6, 5)[:, None, None]
    alone = [many_p_values(x, own[None]).item() for own in curves]
    np.testing.assert_allclose(many_p_values(x, curves), alone, rtol=1e-8)


def test_three_ratings_against_three_are_not_infinite_evidence():
    """At p = 0.45 each arm agrees exactly. That says no more than their shares of high ratings do."""
    low_ratings = np.array([80, 120, 140, 220, 250, 360])
    values = 1.0 + (np.arange(400) >= low_ratings[:, None])
    by_shares = stats.ttest_ind(low_ratings[:3], low_ratings[3:]).pvalue
    assert quoted(values, {"x": np.arange(6) < 3}) > by_shares / 2


def test_the_cauchy_combination_keeps_one_p_value_and_divides_by_the_weight():
    weights = np.array([2.0, 1, 1])
    assert omnibus.combine(np.full(3, 0.03), weights) == pytest.approx(0.03)
    assert omnibus.combine(np.array([1e-20, 0.5, 1.0]), weights) == pytest.approx(2e-20, rel=1e-6, abs=0)


def test_six_people_who_are_all_slower_give_about_the_paired_t_tests_p_value():
    rng = np.random.default_rng(6)
    person, x = np.divmod(np.arange(12), 2)
    times = rng.normal(500, 80, 6)[person, None] + 200 * x[:, None] + rng.gamma(2, 40, (12, 100))
    paired = stats.ttest_rel(times[x == 1].mean(axis=1), times[x == 0].mean(axis=1)).pvalue
    row = fitted(times, {"x": x, "id": person}, groups="id").summary().loc["x"]
    assert paired / 3 < row["omnibus_p"] < 6 * paired < 1e-4
    assert row["degrees_of_freedom"] == pytest.approx(5)
    assert row["aspect"] == "level"


def test_three_against_three_can_be_significant():
    rng = np.random.default_rng(7)
    x = np.arange(6) % 2
    curves = curves_with(rng.normal(size=(300, 6)), rng, size=100) + 7 * x[:, None]
    assert np.mean(many_p_values(x, curves) < 0.05) > 0.8


def test_time_the_subjects_order_the_units_and_the_seed_leave_it_as_it_was():
    samples, covariates = qfr.datasets.load_flights()
    days = samples.subjects[:90]
    values = [samples.values(day) for day in days]
    table = pd.DataFrame(
        {"x": covariates.loc[days, "precipitation"].fillna(0).to_numpy(), "day": np.arange(90) + 0.5}
    )
    first = quoted(values, table, order="day")
    mixed = np.random.default_rng(0).permutation(90)
    others = [
        quoted(values, table.assign(day=-table["day"]), order="day"),
        quoted([values[row] for row in mixed], table.iloc[mixed].reset_index(drop=True), order="day"),
        quoted([32 + 1.8 * own for own in values], table.assign(x=1e4 + 25 * table["x"]), order="day"),
        quoted(values, table, order="day", random_state=1, basis="pca"),
    ]
    np.testing.assert_allclose(others, first, rtol=1e-6)


def test_a_factors_test_does_not_depend_on_its_reference():
    rng = np.random.default_rng(8)
    levels = rng.choice(list("abc"), 30)
    curves = curves_with(rng.normal(size=30) + (levels == "b"), rng)
    orders = [pd.Categorical(levels, list(order)) for order in ("abc", "cab")]
    first, second = (quoted(curves, {"x": x}) for x in orders)
    assert first == pytest.approx(second)


def test_an_effect_that_rests_on_one_subject_or_cluster_is_not_testable():
    rng = np.random.default_rng(9)
    cluster, period = np.divmod(np.arange(60), 6)
    curves = curves_with(rng.normal(size=60), rng)
    lone = fitted(curves, {"x": (cluster == 0) * (period > 2) * 1, "id": cluster}, groups="id")
    assert lone.summary().loc["x", ["omnibus_p", "gbpv", "permutation_p", "mean_lower"]].isna().all()
    assert "not testable" in repr(lone.summary())
    with pytest.warns(qfr.QuantletWarning, match="single level of id"):
        assert lone.effect("x").drop(columns="mean").isna().all(axis=None)
    assert lone.moment_tests()["score"].isna().all()

    clinics = fitted(curves, {"x": ["east"] + ["north", "west"] * 29 + ["west"]}).summary()
    assert clinics["omnibus_p"].isna().tolist() == [False, True, True]
    assert any("rests on a single subject" in note for note in clinics.attrs["notes"])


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
def test_the_test_names_what_changed(change, aspect):
    rng = np.random.default_rng(3)
    x = np.arange(60) % 2
    values = np.sort(3 * rng.normal(size=(60, 399))) + rng.normal(size=(60, 1)) + np.outer(x, change)
    row = fitted(values, {"x": x}).summary().loc["x"]
    assert row["omnibus_p"] < 0.01
    assert pd.Series([row["aspect"]]).str.match(aspect).all()
    if aspect != "level":
        assert row["permutation_p"] > 0.05, "the largest effect is hidden by the differences in level"


def test_permutation_p_agrees_with_every_flip_of_eight_pairs():
    rng = np.random.default_rng(10)
    person, x = np.divmod(np.arange(16), 2)
    levels = rng.normal(size=16) + 0.9 * x
    differences = levels[1::2] - levels[::2]
    every = np.abs(np.array(list(itertools.product([1, -1], repeat=8))) @ differences)
    fit = fitted(levels[:, None] + Z, {"x": x, "id": person}, groups="id")
    found = fit.summary(permutations=20_000).loc["x", "permutation_p"]
    assert found == pytest.approx(np.mean(every >= every[0] - 1e-12), abs=0.01)
