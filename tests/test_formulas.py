"""Formulas give the design they describe, code new rows alike, and cannot run code."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy.interpolate import BSpline

import quantletqfr as qfr
from quantletqfr.design.matrix import build_design


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    columns = {
        "age": rng.uniform(20, 80, 48),
        "body mass": rng.uniform(18, 35, 48),
        "sex": ["F", "M"] * 24,
        "arm": ["placebo", "low", "high"] * 16,
        "site": np.repeat([1, 2, 3], 16),
    }
    return pd.DataFrame(columns, index=[f"s{number}" for number in range(48)])


def same_span(first, second):
    rank = np.linalg.matrix_rank
    return rank(first) == rank(second) == rank(np.hstack([first, second])) == first.shape[1]


@pytest.mark.parametrize(
    "formula",
    [
        "sex + arm + C(site)",
        "sex * arm",
        "sex:arm",
        "age:arm",
        "arm / age",
        "(sex + arm + age)**2 - sex:age",
        "np.log(age) + I(age**2) + I(age > 50)",
        "scale(age) * center(`body mass`)",
        "poly(age, 3) + sex",
        "bs(age, df=5) * sex",
        "cr(age, df=4, constraints='center')",
    ],
)
def test_designs_match_formulaic_and_new_rows_are_coded_alike(table, formula):
    design = build_design(formula, table)
    assert same_span(design.matrix, model_matrix(formula, table).to_numpy(dtype=float))
    for rows in ([7], [30, 2, 11]):
        np.testing.assert_allclose(design.encode(table.iloc[rows]), design.matrix[rows], atol=1e-12)


def test_columns_are_what_their_names_say(table):
    design = build_design('C(arm, contr.treatment("placebo")) + sex * age + log(`body mass`)', table)
    expected = {
        "Intercept": 1,
        "arm[high vs placebo]": table["arm"] == "high",
        "arm[low vs placebo]": table["arm"] == "low",
        "sex[M vs F]": table["sex"] == "M",
        "age": table["age"],
        "sex[M vs F]:age": (table["sex"] == "M") * table["age"],
        "log(body mass)": np.log(table["body mass"]),
    }
    assert design.effects == list(expected)
    np.testing.assert_array_equal(design.matrix, pd.DataFrame(expected).to_numpy(dtype=float))
    assert design.terms["arm"] == [1, 2] and design.column("sex") == 3


def test_a_spline_matches_scipy(table):
    knots = np.r_[[20] * 4, 40, 60, [80] * 4]
    expected = BSpline.design_matrix(table["age"].to_numpy(copy=True), knots, 3).toarray()
    design = build_design("bs(age, knots=[40, 60], lower_bound=20, upper_bound=80)", table)
    np.testing.assert_allclose(design.matrix[:, 1:], expected[:, 1:], atol=1e-12)


def test_every_way_to_choose_the_reference_agrees(table):
    levels = ["placebo", "high", "low"]
    designs = [
        build_design("C(arm, Treatment(reference='placebo'))", table),
        build_design(f"C(arm, levels={levels})", table),
        build_design("arm", table.assign(arm=pd.Categorical(table["arm"], [*levels, "unused"]))),
    ]
    assert {tuple(design.effects[1:]) for design in designs} == {
        ("arm[high vs placebo]", "arm[low vs placebo]")
    }


@pytest.mark.parametrize("name", ["body mass", "ogtt.2hr", "dose (mg)", "a+b", "class", "C", "âge", "it's"])
def test_any_name_works_in_backticks(table, name):
    design = build_design(f"`{name}`", table[["age"]].set_axis([name], axis="columns"))
    assert design.effects == ["Intercept", name]
    assert design.encode({name: 3}).tolist() == [[1, 3]]


def test_letter_case_matters_only_between_columns(table):
    design = build_design("AGE", table)
    assert design.effects[1] == "AGE" and np.array_equal(design.encode(table), design.matrix)
    both = table.assign(Age=table["body mass"])
    np.testing.assert_array_equal(build_design("Age", both).matrix[:, 1], table["body mass"])
    with pytest.raises(ValueError, match="'AGE', which is not a column"):
        build_design("AGE", both)


def test_levels_that_differ_only_in_case_are_pointed_out(table):
    table.loc["s0", "sex"] = "f"
    with pytest.warns(qfr.QuantletWarning, match=r"'f' and 'F'.*C\(sex\)"):
        build_design("sex", table)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"arm": "medium", "age": 50}, "'arm' has no level 'medium'.*'placebo'"),
        ({"arm": "low"}, "needs 'age'"),
        ({"arm": "low", "age": np.nan}, "'age' is missing"),
        ({"arm": "low", "age": "old"}, "must be a number, not 'old'"),
        ({"arm": "low", "age": 120}, "not at 120"),
    ],
)
def test_bad_new_rows_get_their_cause(table, new, message):
    with pytest.raises(ValueError, match=message):
        build_design("arm + bs(age, df=4)", table).encode(new)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "'agee', which is not a column.*Did you mean 'age'"),
        ("body mass", "backticks"),
        ("age + months", "'months' is collinear with 'age'"),
        ("C(site) + region", "collinear with 'site"),
        ("age + one", "'one' is constant"),
        ("country", "'country' is constant"),
        ("C(site) * region", "No subject has that combination"),
        ("C(age)", "Too few subjects"),
        ("log(site - 1)", "infinite or undefined for 16 rows: 's0'"),
        ("log(sex)", "needs numbers"),
        ("typed", "looks numeric, but holds 'High'.*'s3'"),
        ("C(arm, contr.treatment('none'))", "no level 'none'"),
        ("gl ~ age", "left-hand side"),
        ("age - 1", "intercept"),
        ("age**2", r"I\(x\*\*2\)"),
        ("age * (1 | site)", "brackets of its own"),
        ("age +", "cannot be read"),
        ("", "empty"),
    ],
)
def test_bad_formulas_get_their_cause(table, formula, message):
    table = table.assign(
        months=12 * table["age"] + 6,
        one=0.1,
        country="CH",
        region=np.where(table["site"] == 3, "south", "north"),
        typed=table["age"].astype(object).mask(table.index == "s3", "High"),
    )
    with pytest.raises(ValueError, match=message):
        build_design(formula, table)


@pytest.mark.parametrize(
    "wrapper", ["{}", "I({})", "{{{}}}", "C(arm, {})", "bs(age, df={})", "log(age + {})"]
)
@pytest.mark.parametrize(
    "code",
    [
        "open('marker', 'w')",
        "__import__('pathlib').Path('marker').touch()",
        "eval(\"open('marker', 'w')\")",
        "np.save('marker', age)",
        "age.to_csv('marker')",
        "`age`.to_csv('marker')",
        "Q('age').to_csv('marker')",
        "(lambda: open('marker', 'w'))()",
        "[open('marker', 'w') for age in [1]]",
        "f\"{open('marker', 'w')}\"",
        "(age := open('marker', 'w'))",
        "(age).__class__",
        "age[0]",
    ],
)
def test_a_formula_cannot_run_code(table, tmp_path, monkeypatch, wrapper, code):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError):
        build_design(wrapper.format(code), table)
    assert not list(tmp_path.iterdir())


def test_names_and_levels_that_look_like_code_stay_text(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('marker', 'w')"
    table = table.assign(**{code: table["age"]}, sex=[code, "M"] * 24)
    design = build_design(f'`{code}` + C(sex, contr.treatment("{code}"))', table)
    assert design.effects == ["Intercept", code, f"sex[M vs {code}]"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "formula",
    [
        "I(age + 9**9**9**9)",
        "poly(age, 1000000000)",
        "bs(age, df=1000000000)",
        "(age + sex + arm)**99",
        "*".join(f"I(age + {number})" for number in range(40)),
        "(" * 2000 + "age" + ")" * 1999,
        "I(" + "-" * 5000 + "age)",
        "age + " * 5000 + "age",
    ],
    ids=lambda formula: formula[:20],
)
def test_a_formula_cannot_ask_for_endless_work(table, formula):
    with pytest.raises(ValueError):
        build_design(formula, table)
