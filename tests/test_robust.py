"""The default model, against statsmodels, brute force and known truths."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.signal import lfilter

import quantletqfr as qfr
from quantletqfr.dependence.sandwich import Independent, standard_errors
from quantletqfr.dependence.serial import Panel, Serial
from quantletqfr.model.estimation import Shrinking, robust_posterior, robust_regression
from quantletqfr.model.options import Options
from quantletqfr.model.robust import pieces_along
from quantletqfr.model.structure import Structure

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")
LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def flights():
    samples, covariates = qfr.datasets.load_flights()
    return samples, covariates, qfr.Quantlets(shapes=[0.2, 0.5, 1, 2, 5, 20], random_state=0).fit(samples)


def test_rains_standard_errors_are_those_of_hc3(flights):
    samples, covariates, basis = flights
    fit = qfr.fit("rain + season + weekday", samples, covariates, basis=basis, random_state=0)
    for p, ours in fit.effect("rain", p=LEVELS).iterrows():
        table = covariates.assign(q=samples.at([p]).iloc[:, 0])
        theirs = smf.ols("q ~ rain + season + weekday", table).fit(cov_type="HC3")
        error = theirs.bse["rain[T.rainy]"]
        assert ours["sd"] == pytest.approx(error, rel=0.2)
        assert ours["mean"] == pytest.approx(theirs.params["rain[T.rainy]"], abs=error / 2)


@pytest.mark.parametrize("basis", ["quantlets", "pca", "gaussian", "pointwise"])
def test_every_basis_combines_with_every_prior_and_error_model(flights, basis):
    samples, covariates, quantlets = flights
    days = samples.subjects[::4]
    samples, covariates = samples.select(days), covariates.loc[days]
    wanted = smf.ols("q ~ rain", covariates.assign(q=samples.quantiles.mean(axis=1))).fit(cov_type="HC2")
    errors = ["normal"] if basis == "pointwise" else ["normal", "student"]
    basis = quantlets if basis == "quantlets" else basis
    for prior, error in itertools.product(["spike_slab", "flat", "horseshoe"], errors):
        options = {"prior": prior, "errors": error, "draws": 200, "random_state": 0}
        fit = qfr.fit("rain", samples, covariates, basis=basis, **options)
        basis = fit.basis
        gap = fit.effect("rain")["mean"].mean() - wanted.params.iloc[1]
        assert abs(gap) < wanted.bse.iloc[1] * (0.3 if error == "normal" else 1.5)


def rejection_rate(make, count=300):
    """Give how often the 90% interval of the second column's coefficient leaves out zero."""
    rng, found = np.random.default_rng(0), []
    for _ in range(count):
        x, y, structure = make(rng)
        options, unshrunk = Options(draws=200, prior="flat"), Shrinking(np.ones(1), 1, np.ones((1, 1)))
        posterior = robust_posterior(np.c_[np.ones(len(x)), x], y[:, None], options, structure, unshrunk, rng)
        found.append(np.prod(np.quantile(posterior.coefficients[:, 1, 0], [0.05, 0.95])) > 0)
    return np.mean(found)


@pytest.mark.parametrize(("n", "small", "sd"), [(60, 12, 4), (60, 12, 0.25), (16, 8, 1)])
def test_the_level_holds_for_small_and_unequal_groups(n, small, sd):
    x = np.arange(n) < small
    rate = rejection_rate(lambda rng: (x, rng.normal(size=n) * np.where(x, sd, 1), Structure(Independent(n))))
    assert 0.02 < rate < 0.13


def test_the_level_holds_in_time_only_with_order():
    def series(times):
        return lambda rng: (
            *lfilter([1], [1, -0.8], rng.normal(size=(2, 300))),
            Structure(Independent(300) if times is None else Serial(times)),
        )

    assert rejection_rate(series(np.arange(300.0))) < 0.15
    assert rejection_rate(series(None), 100) > 0.3


def test_order_reads_dates_with_gaps_in_any_form_and_any_row_order(flights):
    samples, covariates, basis = flights
    kept = samples.subjects[np.arange(len(samples)) % 7 < 5]
    dates = pd.to_datetime(kept)
    table = covariates.loc[kept].assign(when=dates, number=(dates - dates[0]).days)
    mixed = np.random.default_rng(0).permutation(kept)

    def errors(days, order):
        fit = qfr.fit("season", samples.select(days), table, basis=basis, order=order, random_state=0)
        return fit.effect("season[summer]", p=LEVELS)["sd"]

    for days, order in [(kept, "when"), (kept, "number"), (mixed, "when")]:
        np.testing.assert_allclose(errors(days, order), errors(kept, "date"), rtol=0.05)
    assert errors(kept, "date")[0.1] > 1.3 * errors(kept, None)[0.1]


def test_residuals_that_follow_the_subjects_order_bring_a_warning(flights):
    samples, covariates, basis = flights
    with pytest.warns(qfr.QuantletWarning, match="order="):
        qfr.fit("rain", samples, covariates, basis=basis, random_state=0)
    days = np.random.default_rng(0).permutation(samples.subjects)
    mixed = qfr.Samples.from_arrays([samples.values(day) for day in days])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*neighbouring")
        qfr.fit("rain", mixed, covariates.loc[days].reset_index(drop=True), basis=basis, random_state=0)
        qfr.fit("rain", samples, covariates, basis=basis, order="date", random_state=0)


def test_an_effect_that_rests_on_few_subjects_is_named(flights):
    samples, covariates, basis = flights
    table = covariates.assign(rare=np.arange(len(covariates)) % 150 == 0)
    notes = qfr.fit("rare + rain", samples, table, basis=basis, random_state=0).summary(permutations=0)
    (note,) = [note for note in notes.attrs["notes"] if "degrees of freedom" in note]
    assert "'rare'" in note and "rain" not in note


def test_a_series_that_is_short_for_its_drift_brings_a_warning():
    rng = np.random.default_rng(0)
    table, levels = pd.DataFrame({"day": range(40), "x": rng.normal(size=40)}), rng.normal(size=40).cumsum()
    samples = qfr.Samples.from_arrays(rng.normal(levels[:, None], 1, (40, 50)))
    with pytest.warns(qfr.QuantletWarning, match="40 times are few"):
        qfr.fit("x", samples, table, basis="gaussian", order="day", random_state=0)


def test_the_level_holds_in_a_short_panel_with_common_shocks():
    place, day = np.divmod(np.arange(720), 60)

    def panel(rng):
        paths = lfilter([0.6], [1, -0.8], rng.normal(size=(2, 13, 110)))[..., 50:]
        return *(paths[:, :1] + paths[:, 1:]).reshape(2, -1), Structure(Panel(place, day * 1.0))

    assert 0.04 < rejection_rate(panel) < 0.16


def test_a_week_of_many_people_can_show_an_effect_of_the_weekend():
    rng = np.random.default_rng(0)
    person, day = np.divmod(np.arange(700), 7)
    levels = rng.normal(size=100)[person] + rng.normal(size=700) + 0.8 * (day >= 5)
    samples = qfr.Samples.from_arrays(rng.normal(levels[:, None], 1, (700, 20)))
    table = pd.DataFrame({"person": person, "day": day, "weekend": day >= 5})
    fit = qfr.fit("weekend", samples, table, groups="person", order="day", basis="gaussian", random_state=0)
    assert fit.summary().loc["weekend", "omnibus_p"] < 0.01


def test_heavy_subjects_with_precise_curves_give_a_precise_effect():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 1.6, 60)
    x = np.arange(60) % 2
    responses = rng.normal(size=(60, 400)) / np.sqrt(weights)[:, None]
    regressed = robust_regression(np.c_[x**0, x], responses, Structure(Independent(60), weights))
    errors, _ = standard_errors(pieces_along(regressed, regressed.model.directions[1]))
    exact = np.sqrt(1 / weights[x == 0].sum() + 1 / weights[x == 1].sum())
    assert errors.mean() == pytest.approx(exact, rel=0.15)
