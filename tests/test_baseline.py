"""distribution(baseline): it does the job of ANCOVA, and works wherever a formula does."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import quantletqfr as qfr
from quantletqfr.errors import InputError

FORMULA = "arm + distribution(baseline)"
QUICK = {"basis": "pca", "draws": 400, "random_state": 0}
N = 80


@pytest.fixture(scope="module")
def trial():
    """People differ in level, spread and skewness, and keep much of each. The drug lowers values by 4."""
    rng = np.random.default_rng(0)
    own = rng.normal([100, 15, 0.2], [10, 3, 0.08], (N, 3))

    def visit():
        level, spread, skew = (own + rng.normal(0, [3, 1, 0.03], (N, 3))).T[:, :, None]
        noise = rng.normal(size=(N, 200))
        return level + spread * (noise + skew * noise**2)

    ids = pd.Index([f"p{number:02}" for number in range(N)], name="id")
    people = pd.DataFrame({"arm": ["control", "drug"] * (N // 2)}, ids)
    before = qfr.Samples.from_arrays(visit()[::-1], subjects=ids[::-1])
    after = qfr.Samples.from_arrays(visit() - 4 * (np.arange(N)[:, None] % 2), subjects=ids)
    return after, people, before


@pytest.fixture(scope="module")
def fit(trial):
    after, people, before = trial
    return qfr.fit(FORMULA, after, people, distributions={"baseline": before}, **QUICK)


@pytest.mark.parametrize("p", [0.1, 0.5, 0.9])
def test_the_arm_has_the_estimate_of_least_squares_and_the_error_of_ancova(p, fit, trial):
    after, people, before = trial
    columns = np.column_stack([np.ones(N), people["arm"] == "drug", before.at(p).loc[people.index]])
    ancova = sm.OLS(after.at(p).to_numpy(), columns).fit()
    effect = fit.effect("arm", p=p).iloc[0]
    values = np.array([before.values(who) for who in people.index])
    cubic = np.polynomial.polynomial.polyfit(np.linspace(-1, 1, 200), values.T, 3).T  # spans the L-moments
    same = sm.OLS(after.at(p).to_numpy(), np.column_stack([columns[:, :2], cubic])).fit()
    assert effect["mean"] == pytest.approx(same.params[1], abs=0.15 * same.bse[1])
    assert effect["sd"] == pytest.approx(ancova.bse[1], rel=0.15)


def test_the_summary_has_one_row_for_it_and_the_arm_is_twice_as_precise(fit, trial):
    summary = fit.summary()
    assert list(summary.index) == ["arm[drug vs control]", "distribution(baseline)"]
    assert summary["omnibus_p"].max() < 0.05
    assert (
        qfr.fit("arm", *trial[:2], **QUICK).effect("arm", p=0.5)["sd"].item()
        > 2 * fit.effect("arm", p=0.5)["sd"].item()
    )


def test_new_rows_take_samples_or_the_fit_s_own_covariates(fit, trial):
    _, people, before = trial
    some = ["p07", "p02"]
    expected = fit.predict(fit.covariates.loc[some])
    pd.testing.assert_frame_equal(
        fit.predict({**people.loc[some], "baseline": before.select(some[::-1])}).loc[some],
        expected,
        check_names=False,
    )
    both = fit.predict({"arm": ["control", "drug"], "baseline": before.select(["p07"])})
    np.testing.assert_allclose(both.iloc[1], expected.loc["p07"])
    np.testing.assert_allclose(both.iloc[1] - both.iloc[0], fit.effect("arm")["mean"], atol=0.05)
    with pytest.raises(InputError, match='lack distribution.*"baseline": samples'):
        fit.predict({"arm": "drug"})
    with pytest.raises(InputError, match="same subjects"):
        fit.predict({**people.loc[some], "baseline": before.select(["p07", "p03"])})


def test_it_is_saved_and_reported(fit, trial, tmp_path):
    fit.save(tmp_path / "fit.qfr")
    loaded = qfr.load(tmp_path / "fit.qfr")
    new = {"arm": "drug", "baseline": trial[2].select(["p01"])}
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8").partition("Findings")[2]
    assert page.index("drug compared with control") < page.index("distribution(baseline)")
    assert "more of baseline mean" in page


def test_cross_validation_prefers_it(trial):
    after, people, before = trial
    scores = qfr.cross_validate(["arm", FORMULA], after, people, distributions={"baseline": before}, **QUICK)
    assert scores.loc["arm", "r_squared"] < 0.1 and scores.loc[FORMULA, "r_squared"] > 0.6


def test_one_baseline_serves_all_of_a_person_s_visits(trial):
    after, people, before = trial
    keys = pd.MultiIndex.from_product([people.index, [1, 2]], names=["id", "visit"])
    visits = qfr.Samples.from_arrays(
        [after.values(who)[visit - 1 :: 2] for who, visit in keys], subjects=keys
    )
    fit = qfr.fit(FORMULA, visits, people, groups="id", distributions={"baseline": before}, **QUICK)
    means = fit.covariates["baseline mean"].loc["p03"]
    np.testing.assert_allclose(means, [before.values("p03").mean()] * 2)


@pytest.mark.parametrize(("count", "summaries"), [(12, 2), (20, 3), (60, 4)])
def test_subjects_without_one_can_be_dropped_and_a_small_study_gets_fewer_columns(count, summaries, trial):
    after, people, before = trial
    given = {"baseline": before.select(people.index[:count])}
    with pytest.raises(InputError, match=f"'baseline' lacks {N - count} subjects"):
        qfr.fit(FORMULA, after, people, distributions=given)
    fit = qfr.fit(FORMULA, after, people, distributions=given, missing="drop", **QUICK)
    assert (len(fit.excluded), len(fit.terms)) == (N - count, 1 + summaries)


def test_baselines_that_differ_only_in_level_give_one_column(trial):
    after, people, before = trial
    shifted = qfr.Samples.from_arrays({who: before.values(who).mean() + np.arange(9) for who in people.index})
    fit = qfr.fit(FORMULA, after, people, distributions={"baseline": shifted}, **QUICK)
    assert fit.terms[1:] == ["distribution(baseline)[mean]"]


def test_baselines_whose_length_follows_the_arm_get_a_warning(trial):
    after, people, before = trial
    cut = {who: before.values(who)[:: 3 if arm == "drug" else 1] for who, arm in people["arm"].items()}
    with pytest.warns(qfr.QuantletWarning, match="67 to 200 values.*one length"):
        qfr.fit(FORMULA, after, people, distributions={"baseline": qfr.Samples.from_arrays(cut)}, **QUICK)


def test_an_outcome_model_can_adjust_for_a_second_distribution(trial):
    after, people, before = trial
    table = people.assign(y=before.at(0.5)[0.5] + np.random.default_rng(1).normal(size=N))
    given = {"baseline": before}
    model = qfr.fit_outcome("y ~ distribution(baseline)", after, table, distributions=given, folds=None)
    p_values = model.summary()["p_value"]
    assert p_values["distribution(baseline)"] < 1e-6 and p_values["distribution"] > 0.01
    assert model.predict(after.select(["p05"]), distributions=given).item() == pytest.approx(
        table["y"]["p05"], abs=4
    )


@pytest.mark.parametrize(
    ("formula", "name", "message"),
    [
        (FORMULA, None, "no samples have that name.*distributions="),
        (FORMULA, "before", "has 'before', but the formula has no"),
        ("arm + distribution(log(baseline))", None, "takes one name"),
        ("I(distribution(baseline) ** 2)", "baseline", "cannot be used inside a function"),
    ],
)
def test_a_slip_names_its_cure(formula, name, message, trial):
    after, people, before = trial
    with pytest.raises(InputError, match=message):
        qfr.fit(formula, after, people, distributions=name and {name: before})
