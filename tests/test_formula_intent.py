"""Every name, level and knot that the user writes takes effect, or the user is told."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.design.formula import parse_formula

N = 96
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "age": RNG.integers(20, 80, N),
        "weight": RNG.normal(80, 9, N),
        "baseline": RNG.normal(80, 9, N),
        "dose": RNG.choice(["low", "high", "placebo"], N),
        "sex": RNG.choice(["f", "m"], N),
        "site": np.arange(N) // 8,
        "patient": np.arange(N) % 4,
        "month": np.arange(N) % 12 + 1,
        "date": RNG.choice([f"2024-{month:02d}-01" for month in range(1, 7)], N),
        "bmi_band": RNG.choice(["<25", "25-<30", ">=30"], N),
        "years": RNG.choice(["<12", ">=12"], N),
        "visits": RNG.choice(["0", "1", "2-4", "5+"], N),
        "income": RNG.choice(["$900", "$1,200", "$15,500"], N),
        "2h_glucose": RNG.normal(size=N),
    }
).rename_axis("id")
VALUES = RNG.normal(size=(N, 30)) + RNG.normal(size=12)[PEOPLE["site"], None]
SAMPLES = qfr.Samples.from_arrays(VALUES - 5.0 * (PEOPLE[["dose"]] != "placebo").to_numpy())

pytestmark = pytest.mark.filterwarnings(
    "error::quantletqfr.QuantletWarning", "ignore:The residuals of neighbouring"
)


def fit(formula, people=PEOPLE, **options):
    return qfr.fit(formula, SAMPLES, people, basis="gaussian", draws=200, random_state=0, **options)


REFUSED = {
    "age + age*age": "I(age**2)",
    "age:age": "I(age**2)",
    "age * (sex + age)": "I(age**2)",
    "log(age):log( age )": "I(log(age)**2)",
    "factor(site)": "Write C(site).",
    "as.factor(site)": "Write C(site).",
    "ns(age, 3)": "cr(age, df=3)",
    "pspline(age)": "Write s(age).",
    "age/10": "I(age / 10)",
    "I(age > 40 & site == 1)": "brackets around each comparison",
    "C(site, Sum)": "only coded against a reference level",
    "2h_glucose": "`2h_glucose`",
}
DOUBTED = {
    "weight-baseline": "I(weight - baseline)",
    'I(dose in ["low", "hihg"])': "no level 'hihg'",
    "I(site in [1, 70])": "no level 70",
    "date": "holds dates as text",
    "income": "holds amounts as text",
    "cc(month, df=4)": "Give the period's bounds",
}


@pytest.mark.parametrize("formula", REFUSED)
def test_a_formula_that_cannot_be_meant_is_refused_with_its_cure(formula):
    with pytest.raises(ValueError, match=re.escape(REFUSED[formula])):
        fit(formula)


@pytest.mark.parametrize("formula", DOUBTED)
def test_a_doubtful_formula_gets_a_warning_and_a_note_and_still_loads(formula, tmp_path):
    with pytest.warns(qfr.QuantletWarning, match=re.escape(DOUBTED[formula])):
        fitted = fit(formula)
    fitted.save(tmp_path / "fit.qfr")
    assert DOUBTED[formula] in " ".join(qfr.load(tmp_path / "fit.qfr").summary().attrs["notes"])


def test_the_command_says_the_same(tmp_path, capsys):
    warnings.simplefilter("always")
    rows = PEOPLE.loc[np.repeat(PEOPLE.index, 30)].assign(v=VALUES.ravel())
    rows.to_csv(tmp_path / "rows.csv")
    arguments = ["check", str(tmp_path / "rows.csv"), "--subject", "id", "--value", "v", "--formula"]
    for formula, words in (REFUSED | DOUBTED).items():
        assert main([*arguments, formula]) == int(formula in REFUSED), formula
        assert words in capsys.readouterr().err, formula


@pytest.mark.parametrize(
    "formula",
    [
        "bmi_band + years + visits",
        "C(date) + C(income)",
        "(age + weight) * (age + weight)",
        "age * sex - age:sex",
        "age + sex - sex + (1 + age + weight - weight | site)",
        "age:I(age > 50) + age",
        "cc(month, df=4, lower_bound=0.5, upper_bound=12.5)",
        "`2h_glucose` + I(age * 1e3) + I(age / 1_000 * weight)",
        "I((age > 40) & (site == 1))",
    ],
)
def test_what_is_meant_passes_in_silence_and_loads(formula, tmp_path):
    fitted = fit(formula)
    fitted.save(tmp_path / "fit.qfr")
    assert qfr.load(tmp_path / "fit.qfr").terms == fitted.terms


def test_bands_are_read_as_levels_and_amounts_get_a_warning(tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv")
    with pytest.warns(qfr.QuantletWarning) as caught:
        qfr.read_covariates(tmp_path / "people.csv", subject="id")
    assert len(caught) == 1 and "'income'" in str(caught[0].message)


def test_knots_may_come_in_any_order():
    ages = {"age": [39, 41, 70]}
    shuffled = fit("bs(age, knots=[60, 40])").predict(ages)
    assert shuffled.equals(fit("bs(age, knots=[40, 60])").predict(ages))


def test_a_high_order_is_counted_by_its_distinct_terms():
    assert len(parse_formula("(a + b + c + d + e + x)**5", "abcdex")) == 62


def test_new_rows_must_spell_a_level_that_only_a_comparison_uses():
    fitted = fit('I(dose != "placebo")')
    with pytest.raises(ValueError, match="'dose' has no level 'Placebo'"):
        fitted.predict({"dose": "Placebo"})
    assert fitted.predict({"dose": " placebo"}).equals(fitted.predict({"dose": "placebo"}))


def test_a_groups_column_matches_in_any_letter_case_and_a_slip_is_named():
    fitted = fit("dose + (1 | site)", PEOPLE.rename(columns={"site": "Site"}))
    own = fitted.predict({"dose": "low", "site": 3})
    assert fitted.predict({"Dose": "low", "Site": 3}).equals(own)
    with pytest.warns(qfr.QuantletWarning, match="'sites' but no 'site'"):
        assert not fitted.predict({"dose": "low", "sites": 3}).equals(own)


def test_rows_that_differ_in_an_unused_column():
    fitted = fit("dose")
    with pytest.warns(qfr.QuantletWarning, match="differ only in 'sex', which the model does not use"):
        fitted.contrast({"dose": "low", "sex": "m"}, {"dose": "low", "sex": "f"})
    with pytest.warns(qfr.QuantletWarning, match="differ in 'sex'"):
        fitted.quantity(
            qfr.quantities.quantile(0.5), {"dose": "low", "sex": "m"}, versus={"dose": "high", "sex": "f"}
        )
    firsts = PEOPLE.drop_duplicates("dose")
    fitted.contrast(firsts.iloc[[0]], firsts.iloc[[1]])


def test_a_level_in_place_of_alpha():
    with pytest.warns(qfr.QuantletWarning, match="gives 5% intervals. For 95% intervals, pass alpha=0.05"):
        fit("age").effect("age", alpha=0.95)


def test_labels_that_may_be_reused_get_both_readings():
    notes = " ".join(fit("age + (1 | site) + (1 | patient)").summary().attrs["notes"])
    assert "taken as crossed" in notes and "(1 | site/patient)" in notes and "(1 | patient/site)" in notes


def test_groups_that_two_columns_name():
    with pytest.raises(ValueError, match=re.escape("add (1 | site:patient) to the formula")):
        fit("age", groups=["site", "patient"])


def test_dropping_a_whole_group_is_said():
    with pytest.raises(ValueError, match="whose 'sex' is 'f' has a missing 'age', so that whole group"):
        fit("sex + age", PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE["sex"] == "f")), missing="drop")
    with pytest.warns(qfr.QuantletWarning, match="whose 'dose' is 'placebo'"):
        fit("dose + age", PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE["dose"] == "placebo")), missing="drop")
