"""Counts and ratings: bands at ties, the probability of each value, and no false floor."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.errors import InputError

QUICK = {"basis": "pca", "draws": 400, "random_state": 0}
ARM = np.repeat([0, 1], 30)
PEOPLE = pd.DataFrame({"arm": ARM, "age": np.tile(np.linspace(20, 70, 30), 2)})
COUNTS = np.random.default_rng(0).poisson(1 + 0.5 * ARM[:, None], (60, 200))


def fitted(values, formula="arm"):
    return qfr.fit(formula, qfr.Samples.from_arrays(values), PEOPLE, **QUICK)


def notes(fit):
    return " ".join(fit.summary(permutations=0).attrs["notes"])


@pytest.fixture(scope="module")
def fit():
    return fitted(COUNTS)


def test_the_band_holds_the_exact_effect_where_all_subjects_tie(fit):
    def average_curve(mean):
        ranks = np.arange(1, 201)
        exceeds = stats.binom.cdf(ranks[:, None] - 1, 200, stats.poisson.cdf(np.arange(20), mean))
        return np.interp(fit.p, ranks / 201, exceeds.sum(axis=1))

    truth = average_curve(1.5) - average_curve(1)
    band = fit.effect("arm")
    tied = np.ptp(qfr.Samples.from_arrays(COUNTS).quantiles, axis=0) == 0
    assert truth[tied].max() > 0.005 and not band["mean"][tied].any()
    assert pd.Series(truth, band.index).between(band["joint_lower"], band["joint_upper"]).all()


def test_probabilities_match_the_subjects_own_shares(fit):
    masses = fit.point_masses({"arm": [0, 1]}, average="subjects")
    own = [np.mean(np.equal(COUNTS[np.equal(ARM, row)], value)) for row, value in masses.index]
    np.testing.assert_allclose(masses["mean"], own, atol=0.003)
    np.testing.assert_allclose(masses["mean"].groupby("row").sum(), 1, atol=0.003)
    interval = stats.ttest_1samp(np.mean(COUNTS[:30] == 1, axis=1), 0).confidence_interval()
    np.testing.assert_allclose(masses.loc[(0, 1), ["lower", "upper"]], interval, atol=0.004)


def test_a_bound_gathers_the_values_beyond_it(fit):
    masses = fit.point_masses({"arm": 0}, average="subjects", bounds=(None, 2))["mean"]
    assert masses[0].index.tolist() == [0, 1, 2]
    assert masses[0, 2] == pytest.approx(np.mean(COUNTS[:30] >= 2), abs=0.003)


def test_the_other_average_warns_unless_it_is_chosen(fit):
    with pytest.warns(qfr.QuantletWarning, match="understates"):
        default = fit.point_masses({"arm": 0})
    assert default.equals(fit.point_masses({"arm": 0}, average="distribution"))


def test_the_ends_of_counts_and_ratings_are_no_limits(fit):
    assert "sit at" not in notes(fit) and f"0 ({np.mean(COUNTS == 0):.0%})" in notes(fit)
    assert "sit at" not in notes(fitted(np.clip(COUNTS + 1, 1, 4)))
    large = np.random.default_rng(1).negative_binomial(1, 0.1, (60, 200))
    assert "sit at a ceiling of 25" in notes(fitted(np.minimum(large, 25)))
    assert "floor" not in notes(fitted(large)) and "floor of 5" in notes(fitted(np.maximum(large, 5)))


def test_values_that_do_not_recur_have_no_masses():
    values = np.random.default_rng(2).normal(size=(60, 30))
    assert fitted(values).point_masses({"arm": 0}, average="subjects").empty
    given = qfr.Samples.from_quantiles(np.sort(values), p=np.arange(1, 31) / 31)
    with pytest.raises(InputError, match="quantiles, histograms"):
        qfr.fit("arm", given, PEOPLE, **QUICK).point_masses({"arm": 0}, average="subjects")


def test_the_command_gives_probabilities_centiles_and_a_smooth(tmp_path, capsys):
    table = PEOPLE.rename_axis("id").reset_index().loc[np.repeat(np.arange(60), 200)]
    table.assign(count=COUNTS.ravel()).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "at.csv").write_text("label,arm\ncontrol,0\ndrug,1\n")
    out = tmp_path / "out"
    files = [str(tmp_path / "counts.csv"), "--at", str(tmp_path / "at.csv"), "--out", str(out)]
    words = "--subject id --value count --formula arm+s(age,k=4) --basis gaussian --draws 400 --seed 0"
    assert main(["fit", *files, *words.split(), "--centiles", "0.1", "0.9"]) == 0
    assert "use --at." in " ".join(capsys.readouterr().out.split())
    masses = pd.read_csv(out / "point_masses.csv").set_index(["label", "value"])["mean"]
    assert masses["drug", 0] == pytest.approx(np.mean(COUNTS[30:] == 0), abs=0.003)
    assert list(pd.read_csv(out / "centiles.csv")) == ["label", "p", "0.1", "0.9"]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Equal to 0" in page and "penalised spline" in page
