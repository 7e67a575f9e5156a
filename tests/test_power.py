"""study.power: agreement with closed forms and with fit, its warnings, its plot and its widget."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

import quantletqfr as qfr
from quantletqfr.errors import InputError
from quantletqfr.study import planning
from quantletqfr.study.resampling import long_run_levels, stretch_positions

pytestmark = pytest.mark.filterwarnings("error")
QUICK = {"studies": 400, "random_state": 0}


def records(rng, count, size=240):
    wander = signal.lfilter([2], [1, -0.95], rng.normal(size=(count, size + 60)))[:, 60:]
    return rng.normal(100, 3, (count, 1)) + wander


@pytest.fixture(scope="module")
def values():
    return records(np.random.default_rng(0), 300)


@pytest.fixture(scope="module")
def pilot(values):
    return qfr.Samples.from_arrays(values[:100])


@pytest.fixture(scope="module")
def plan(pilot):
    return qfr.study.power(pilot, 3, subjects=[80, 20], values=[20, 240], **QUICK)


def test_power_is_a_little_below_that_of_a_t_test_on_the_means_of_stretches(plan, values):
    assert list(plan.index) == [(20, 20), (20, 240), (80, 20), (80, 240)]
    for (subjects, length), row in plan.iterrows():
        sd = values[:100].reshape(-1, length).mean(axis=1).std(ddof=1)
        test = stats.nct(subjects - 2, 3 / sd * np.sqrt(subjects) / 2)
        ceiling = test.sf(stats.t.isf(0.025, subjects - 2))
        assert ceiling - 0.2 < row["power"] < ceiling + 0.04
        assert row["lower"] < row["power"] < row["upper"]


def test_no_effect_is_found_about_as_often_as_alpha(pilot):
    found = qfr.study.power(pilot, 0, subjects=40, values=60, alpha=0.1, **QUICK)["power"].item()
    assert 0.04 < found < 0.14


@pytest.mark.parametrize("design", ["parallel", "paired"])
def test_a_simulated_study_gets_the_p_value_and_band_that_fit_gives(design, values, monkeypatch):
    """Every simulated study is made the same real one."""
    study = values[100:124, :60] + 4 * (np.arange(24)[:, None] % 2)
    samples = qfr.Samples.from_arrays(study)
    table = pd.DataFrame({"arm": np.arange(24) % 2, "person": np.arange(24) // 2}).rename_axis("id")
    groups = "person" if design == "paired" else None
    fit = qfr.fit("arm", samples, table, groups=groups, basis="pointwise", draws=100, random_state=0)
    p_value = fit.summary(permutations=0)["omnibus_p"].item()

    def the_same(pool, arm, is_paired, count, rng):
        return np.tile(pool.bins.averages(samples.quantiles), (count, 1, 1))

    monkeypatch.setattr(planning, "_draw_studies", the_same)

    def planned(alpha):
        planner = planning.Planner(qfr.Samples.from_arrays(values[:20]), 4, design, alpha, 100, 0)
        return planner.setting(12 if groups else 24, 60)

    assert (planned(0.9 * p_value).power, planned(1.1 * p_value).power) == (0, 1)
    band = fit.effect("arm")
    assert planned(0.05).band_width == pytest.approx(
        (band["joint_upper"] - band["joint_lower"]).mean(), rel=0.06
    )


def test_pairs_come_from_a_person_s_own_visits_if_the_pilot_has_them():
    rng = np.random.default_rng(1)
    keys = pd.MultiIndex.from_product([[1, 2], range(100)], names=["visit", "id"])
    levels = np.tile(rng.normal(0, 30, 100), 2) + rng.normal(0, 2, 200)
    visits = qfr.Samples.from_arrays(levels[:, None] + rng.normal(size=(200, 50)), subjects=keys)
    sd = np.std(levels[100:] - levels[:100])
    ceiling = stats.nct(19, 1.5 / sd * np.sqrt(20)).sf(stats.t.isf(0.025, 19))
    paired = qfr.study.power(visits, 1.5, subjects=20, design="paired", **QUICK)["power"].item()
    assert ceiling - 0.2 < paired < ceiling + 0.04
    assert qfr.study.power(visits, 1.5, subjects=20, **QUICK)["power"].item() < 0.1


def test_an_effect_is_placed_in_the_long_run_distribution_and_not_in_the_record():
    """In units of the long run's sd, each record has the true levels Φ(wander)."""
    rng = np.random.default_rng(2)
    wander = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(1000, 400)))[:, 100:]
    pilot = wander + rng.normal(0, 0.3, (1000, 1))
    found = np.mean(np.array(long_run_levels(list(pilot))) > 0.8, axis=1)
    true = np.mean(stats.norm.cdf(wander) > 0.8, axis=1)
    assert found.mean() == pytest.approx(0.2, abs=0.005)
    assert found.std() == pytest.approx(true.std(), rel=0.15)
    with_mean = np.corrcoef([pilot.mean(axis=1), found, true])[0]
    assert with_mean[1] == pytest.approx(with_mean[2], abs=0.1)


def test_records_that_do_not_vary_have_middle_levels():
    np.testing.assert_allclose(long_run_levels([np.ones(6), np.ones(9)])[1], 0.5)


def test_stretches_are_consecutive_and_do_not_overlap():
    positions = stretch_positions(10, 3, 2, 500, np.random.default_rng(0))
    assert (np.diff(positions) == 1).all() and (positions[:, 1, 0] > positions[:, 0, -1]).all()
    assert (positions.min(), positions.max()) == (0, 9)


def test_an_effect_has_four_forms_and_a_setting_does_not_depend_on_the_others(plan, pilot):
    table = pd.DataFrame({"mean": [3.0, 3.0]}, pd.Index([0.1, 0.9], name="p"))
    for effect in (table, table["mean"], lambda p: 3 if p < 2 else 0):
        alone = qfr.study.power(pilot, effect, subjects=20, values=20, **QUICK)
        pd.testing.assert_series_equal(alone.iloc[0], plan.loc[(20, 20)])


def test_records_that_are_too_short_give_the_power_of_what_they_have(plan, pilot):
    with pytest.warns(qfr.QuantletWarning, match="too short for 2,000 values.*at most 240"):
        longer = qfr.study.power(pilot, 3, subjects=20, values=2000, **QUICK)
    assert longer.iloc[0].tolist() == plan.loc[(20, 240)].tolist()
    assert (
        qfr.plots.power(longer, ax=Figure().add_subplot()).lines[1].get_label() == "2,000 (the pilot has 240)"
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda values: values[:8], {}, "pilot is small, with 8 subjects"),
        (lambda values: np.sort(values[:20]), {}, "came sorted"),
        (lambda values: values[:20], {"design": "paired"}, "cut from one pilot record"),
        (lambda values: values[:20], {"effect": lambda p: -500 * p}, "no distribution could have it"),
    ],
)
def test_a_weak_pilot_gets_a_warning(change, options, message, values):
    arguments = {"effect": 3, "subjects": 10, "values": 20, "studies": 100} | options
    with pytest.warns(qfr.QuantletWarning, match=message):
        table = qfr.study.power(qfr.Samples.from_arrays(change(values)), **arguments)
    assert len(table.attrs["notes"]) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subjects": 2}, "subjects must be a whole number of at least 4"),
        ({"subjects": []}, "subjects must be"),
        ({"values": [288, 1.5]}, "values must be"),
        ({"design": "crossover"}, "not known"),
        ({"effect": lambda p: np.where(p > 0.9, np.nan, 1)}, "not a finite number at p = 0.9"),
        ({"effect": pd.Series([1.0, 2.0], [10, 90])}, "not indexed by p"),
    ],
)
def test_a_slip_names_its_cure(options, message, pilot):
    with pytest.raises(InputError, match=message):
        qfr.study.power(pilot, **{"effect": 3, "subjects": 20} | options)


def test_a_tiny_pilot_is_refused(values):
    with pytest.raises(InputError, match="has 3 subjects, too few"):
        qfr.study.power(qfr.Samples.from_arrays(values[:3]), 3, subjects=20)


def test_the_plot_and_the_widget_show_the_table_s_numbers(plan, pilot):
    lines = qfr.plots.power(plan, ax=Figure().add_subplot()).lines
    assert lines[2].get_ydata().tolist() == plan["power"].xs(240, level="values").tolist()
    widget = qfr.widgets.PowerPlanner(pilot, 3, **QUICK)
    widget.controls["subjects"].value = 20
    assert widget.figure.axes[0].lines[-1].get_xydata().tolist() == [[20, plan.loc[(20, 240), "power"]]]
    assert f"<b>{plan.loc[(20, 240), 'power']:.0%}</b>" in widget.children[-1].value
