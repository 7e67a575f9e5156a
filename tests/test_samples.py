"""Samples from measurements in memory, against numpy's quantiles."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import quantletqfr as qfr
from quantletqfr import QuantletWarning, Samples
from quantletqfr.data import layouts, sequences, store

finite = st.floats(-1e6, 1e6, allow_subnormal=False)
cohorts = st.lists(st.lists(finite, min_size=5, max_size=19), min_size=1, max_size=5)
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def ragged(sizes, seed=0):
    rng = np.random.default_rng(seed)
    return {f"s{number:02}": rng.gamma(2, 10, size) for number, size in enumerate(sizes)}


def weibull(arrays, p):
    return np.array([np.quantile(values, p, method="weibull") for values in arrays])


def padded(arrays):
    return pd.DataFrame({key: pd.Series(values) for key, values in arrays.items()}).T


def shuffled_table(arrays):
    table = pd.concat(pd.DataFrame({"id": key, "y": values}) for key, values in arrays.items())
    return table.sample(frac=1, random_state=0, ignore_index=True)


WAYS_IN = {
    "dict": Samples.from_arrays,
    "list": lambda arrays: Samples.from_arrays(list(arrays.values()), subjects=list(arrays)),
    "pairs": lambda arrays: Samples.from_arrays(iter(arrays.items())),
    "padded": lambda arrays: Samples.from_arrays(padded(arrays).to_numpy(), subjects=arrays),
    "wide": lambda arrays: Samples.from_wide(padded(arrays)),
    "long": lambda arrays: Samples.from_long(shuffled_table(arrays), subject="id", value="y"),
}
every_way = pytest.mark.parametrize("read", WAYS_IN.values(), ids=WAYS_IN)


@every_way
def test_quantiles_are_numpys_weibull_quantiles(read):
    arrays = ragged([60, 75, 200, 99])
    samples = read(arrays)
    assert list(samples.subjects) == list(arrays)
    assert samples.sizes.tolist() == [60, 75, 200, 99]
    assert_allclose(samples.p, np.linspace(1 / 61, 60 / 61, 1024))
    assert_allclose(samples.quantiles, weibull(arrays.values(), samples.p))
    assert_allclose(samples.at([0.9, 0.123]), weibull(arrays.values(), [0.9, 0.123]))
    assert_array_equal(samples.values("s02"), np.sort(arrays["s02"]))


@every_way
@pytest.mark.parametrize("budget, kept", [(25_000, 16_399), (12_000, 4_099), (100, 1_024)])
def test_thinning_keeps_the_working_grid_exact(read, budget, kept, monkeypatch):
    monkeypatch.setattr(store, "VALUE_BUDGET", budget)
    monkeypatch.setattr(layouts, "_CHUNK_ROWS", 1_000)
    arrays = ragged([5_000, 1_024, 21_000, 1_440])
    samples = read(arrays)
    assert len(samples.values("s02")) == kept
    assert samples.sizes["s02"] == 21_000
    assert_allclose(samples.quantiles, weibull(arrays.values(), np.arange(1, 1025) / 1025))


def test_off_the_grid_a_thinned_quantile_is_within_one_step_of_p(monkeypatch):
    monkeypatch.setattr(store, "VALUE_BUDGET", 100)
    arrays = ragged([800, 30_000, 3_000])
    samples = Samples.from_arrays(arrays)
    low, high = (weibull(arrays.values(), samples.p + step) for step in (-1 / 1025, 1 / 1025))
    assert np.all((low <= samples.quantiles) & (samples.quantiles <= high))


@seeded
@given(cohorts, st.floats(0.01, 100), finite)
def test_properties(arrays, scale, shift):
    assume(max(np.ptp(values) for values in arrays) > 1e-3)
    samples = Samples.from_arrays(arrays)
    quantiles = samples.quantiles
    assert_allclose(quantiles, weibull(arrays, samples.p), atol=1e-2)
    assert np.all(np.diff(quantiles) >= 0)
    assert_array_equal(Samples.from_arrays([values[::-1] for values in arrays]).quantiles, quantiles)
    moved = Samples.from_arrays([shift - scale * np.array(values) for values in arrays])
    assert_allclose(moved.quantiles[:, ::-1], shift - scale * quantiles, atol=1e-4)


def test_a_large_cohort_is_held_once(monkeypatch):
    # Both fixed budgets shrink a hundredfold, so that this cohort counts as large.
    monkeypatch.setattr(sequences, "MOST_VALUES", sequences.MOST_VALUES // 100)
    monkeypatch.setattr(store, "VALUE_BUDGET", 10**5)
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(3_000, 1_440))
    for arrays in (matrix, iter(matrix)):
        tracemalloc.start()
        try:
            quantiles = Samples.from_arrays(arrays).quantiles
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < 1.3 * quantiles.nbytes


def test_missing_values_are_counted_and_words_replaced():
    samples = Samples.from_arrays(
        {
            "a": [1, None, " 2.5", "n/a", "HIGH", -999],
            "b": np.ma.masked_equal([4, 0, 5], 0),
            "c": pd.Series([7, None, 8], dtype="Int64"),
        },
        replace={"High": 400, -999: None},
    )
    assert samples.n_missing.to_dict() == {"a": 3, "b": 1, "c": 1}
    assert samples.values("a").tolist() == [1, 2.5, 400]
    assert repr(samples).startswith(
        "Samples of value: 3 subjects with 2 to 3 values each (5 missing dropped)"
    )


@pytest.mark.parametrize(
    "ids",
    [["007", "7"], [2, 10], [1, "a"], pd.to_datetime(["2020-01-01", "2020-01-02"]), [("a", 1), ("a", 2)]],
    ids=["text", "integers", "mixed", "dates", "tuples"],
)
def test_ids_keep_their_type(ids):
    table = pd.DataFrame({"id": pd.Series([ids[1], ids[0]] * 2), "y": [5, 1, 6, 2]})
    samples = Samples.from_long(table, subject="id", value="y")
    assert set(samples.subjects) == set(ids)
    assert samples.values(ids[0]).tolist() == [1, 2]


def test_ids_may_be_the_index_or_categories():
    ids = pd.CategoricalIndex(list("baba"), categories=list("cba"), name="id")
    samples = Samples.from_long(pd.DataFrame({"y": [5, 1, 6, 2]}, ids), subject="id", value="y")
    assert samples.at(0.5)[0.5].to_dict() == {"a": 1.5, "b": 5.5}
    assert (samples.name, samples.subjects.name) == ("y", "id")


def test_wide_tables_take_chosen_columns():
    table = pd.DataFrame({"id": ["b", "a"], "sex": ["f", "m"], "t1": [1, 5], "t2": [3, 7]})
    samples = Samples.from_wide(table, subject="id", columns=["t1", "t2"])
    assert list(samples.at(0.5)[0.5].items()) == [("b", 2), ("a", 6)]
    with pytest.raises(ValueError, match="Column 'sex' of subject 'b'.*'f', which is not a number"):
        Samples.from_wide(table, subject="id")


def test_input_and_samples_cannot_change_each_other():
    matrix = np.array([[3.0, 1, 2], [6, 5, 4]])
    samples = Samples.from_arrays(matrix)
    assert matrix[0].tolist() == [3, 1, 2]
    matrix[:] = 0
    for array in (samples.quantiles, samples.p, samples.values(0)):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    assert pickle.loads(pickle.dumps(samples)).values(0).tolist() == [1, 2, 3]


def test_a_small_subject_is_named_and_can_be_left_out():
    arrays = ragged([99, 9, 120, 150, 130, 110])
    with pytest.warns(QuantletWarning, match=r"'s01'.*0\.05 to 0\.95, and would be 0\.01 to 0\.99") as caught:
        samples = Samples.from_arrays(arrays)
    assert caught[0].filename == __file__
    assert samples.select(samples.subjects[samples.sizes >= 99]).p[0] == pytest.approx(0.01)
    for chosen in (["s00"], ["s05", "s03", "s02"]):
        part = samples.select(chosen)
        assert_allclose(part.quantiles, weibull([arrays[key] for key in chosen], part.p))


def test_a_constant_subject_is_a_flat_line():
    assert set(Samples.from_arrays([[4, 4, 4], [1, 2, 3]]).quantiles[0]) == {4}


@every_way
@pytest.mark.parametrize(
    "values, message",
    [
        ([1, np.inf, 2], "subject 'b'.*infinite"),
        ([1, "High", 2], "subject 'b'.*'High', which is not a number.*replace="),
        ([1, "1_000", 2], "'1_000', which is not a number"),
        ([np.nan, np.nan], "no values: 'b'"),
        ([1, np.nan], "only one value: 'b'"),
    ],
)
def test_bad_values_name_the_subject(read, values, message):
    with pytest.raises(ValueError, match=message):
        read({"a": [1, 2, 3], "b": values})


@pytest.mark.parametrize(
    "arrays, options, error, message",
    [
        ({}, {}, ValueError, "no subjects"),
        ([[1, 2], []], {}, ValueError, "no values: 1"),
        ([[1, 1], [2, 2]], {}, ValueError, "Every subject .* is constant"),
        ([1.0, 2.0], {}, ValueError, "Subject 0 .* is a single float"),
        ([[1, 2j]], {}, ValueError, "holds a complex"),
        ([[1, [2, 3]]], {}, ValueError, "holds a list"),
        ([pd.to_datetime(["2020", "2021"])], {}, ValueError, "holds a Timestamp"),
        ([np.array(["2020", "2021"], dtype="M8[ns]")], {}, ValueError, "not a number"),
        ("readings.csv", {}, TypeError, "read_samples"),
        ({"a": [1, 2]}, {"subjects": ["b"]}, ValueError, "have ids already"),
        ([[1, 2], [3, 4]], {"subjects": ["a"]}, ValueError, "1 id for 2 subjects"),
        ([[1, 2]], {"subjects": ["a", "b"]}, ValueError, "2 ids for 1 subject"),
        ([[1, 2], [3, 4]], {"subjects": ["a", "a"]}, ValueError, "more than once .*'a'"),
        ([[1, 2], [3, 4]], {"subjects": ["a", " "]}, ValueError, "no id .* positions 1"),
        ([[1, 2]], {"subjects": "a"}, TypeError, "list of ids"),
        ([[1, 2]], {"replace": ["High"]}, TypeError, "must be a dict"),
        ([[1, 2]], {"replace": {"High": "400"}}, ValueError, "finite number"),
    ],
)
def test_bad_arrays(arrays, options, error, message):
    with pytest.raises(error, match=message):
        Samples.from_arrays(arrays, **options)


@pytest.mark.parametrize(
    "change, value, error, message",
    [
        (lambda table: table, "Glucose", ValueError, "not a column.*Did you mean 'glucose'"),
        (lambda table: table, "id", ValueError, "name the same column"),
        (lambda table: table[["id", "glucose", "glucose"]], "glucose", ValueError, "2 columns named"),
        (lambda table: table.assign(id=["a", None]), "glucose", ValueError, "Row 1 .* has no id"),
        (lambda table: table[:0], "glucose", ValueError, "no subjects"),
        (lambda table: table.to_numpy(), "glucose", TypeError, "pandas or Dask DataFrame"),
    ],
)
def test_bad_long_tables(change, value, error, message):
    table = pd.DataFrame({"id": ["a", "a"], "glucose": [1, 2]})
    with pytest.raises(error, match=message):
        Samples.from_long(change(table), subject="id", value=value)


@pytest.mark.parametrize(
    "ask, error, message",
    [
        (lambda samples: samples.at(0.1), ValueError, "outside the range 0.25 to 0.75"),
        (lambda samples: samples.at(np.nan), ValueError, "outside the range"),
        (lambda samples: samples.at([[0.5]]), ValueError, "flat list"),
        (lambda samples: samples.values("z"), KeyError, "'z'"),
        (lambda samples: samples.select(["a", "z"]), KeyError, "'z'"),
        (lambda samples: samples.select(["a", "a"]), ValueError, "more than once"),
        (lambda samples: samples.select([]), ValueError, "no subjects"),
        (lambda samples: samples.select(samples.sizes > 2), TypeError, "takes ids"),
        (lambda samples: Samples([[1, 2]]), TypeError, "Samples.from_long"),
    ],
)
def test_bad_questions(ask, error, message):
    with pytest.raises(error, match=message):
        ask(Samples.from_arrays({"a": [1, 2, 3], "b": [4, 5, 6]}))


def test_small_subjects_are_warned_of_only_where_they_narrow_the_range():
    rng = np.random.default_rng(0)
    schools = [rng.normal(size=size) for size in [2] * 3 + [40] * 157]
    table, quick = pd.DataFrame({"x": np.arange(160) % 2}), {"basis": "gaussian", "random_state": 0}
    with warnings.catch_warnings(action="error", category=QuantletWarning):
        samples = Samples.from_arrays(schools)
        assert qfr.fit("x", samples, table, **quick).p[0] == pytest.approx(1 / 41)
    assert "0.0244 to 0.976 in the default fit" in repr(samples)
    with pytest.warns(QuantletWarning, match="narrowed for everyone by 3 small.*0.333 to 0.667"):
        assert qfr.fit("x", samples, table, covariance="diagonal", **quick).p[0] == pytest.approx(1 / 3)
    with pytest.warns(QuantletWarning, match="narrowed for everyone by 3 small"):
        qfr.Quantlets(random_state=0).fit(samples.select(range(12)))
    with pytest.warns(QuantletWarning, match="narrowed for everyone by 3 small.*It is 0.05 to 0.95"):
        Samples.from_arrays(schools[:12])
