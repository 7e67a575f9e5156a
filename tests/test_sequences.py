"""Samples remember the order of their values, within a budget, whichever way they came in."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from quantletqfr import Samples, read_samples
from quantletqfr.data import sequences
from quantletqfr.files import large

LONG = {"subject": "id", "value": "y"}


@pytest.fixture
def arrays():
    rng = np.random.default_rng(0)
    arrays = {f"s{number:03}": rng.normal(size=rng.integers(20, 80)).round(3) for number in range(150)}
    arrays["s003"][[0, 7]] = np.nan
    arrays["s004"] = np.sort(arrays["s004"])
    arrays["s005"] = np.sort(arrays["s005"])[::-1]
    return arrays


def kept(samples):
    found = {key: samples._store.sequence(row) for row, key in enumerate(samples.subjects)}
    return {key: values.tolist() for key, values in found.items() if values is not None}


def every_route(arrays, folder):
    wide = pd.DataFrame({key: pd.Series(values) for key, values in arrays.items()})
    long = wide.stack().rename_axis(["time", "id"]).rename("y").reset_index()  # the subjects take turns
    long.to_csv(folder / "long.csv", index=False)
    long.to_parquet(folder / "long.parquet")
    wide.T.rename_axis("id").add_prefix("t", axis=1).to_csv(folder / "wide.csv")
    (folder / "each").mkdir()
    for key, rows in long.groupby("id"):
        rows.to_csv(folder / "each" / f"{key}.csv", index=False)
    yield Samples.from_arrays(dict(reversed(arrays.items())))
    yield Samples.from_wide(wide.T)
    yield Samples.from_long(long, **LONG)
    yield Samples.from_long(dd.from_pandas(long, npartitions=18), **LONG)
    yield read_samples(folder / "long.csv", **LONG, out_of_core=True)
    yield read_samples(folder / "long.parquet", **LONG)
    yield read_samples(folder / "wide.csv", subject="id")
    yield read_samples(folder / "each", value="y")


def test_a_small_study_keeps_every_order(arrays):
    samples = Samples.from_arrays(arrays)
    expected = {key: values[~np.isnan(values)].tolist() for key, values in arrays.items()}
    del expected["s004"], expected["s005"]
    assert kept(samples) == expected
    assert list(samples.subjects[~samples._store.ordered]) == ["s004", "s005"]


@pytest.mark.parametrize(
    ("budget", "fewest", "most"),
    [
        ({}, 148, 148),
        ({"MOST_SUBJECTS": 40}, 40, 40),
        ({"MOST_VALUES": 3_000}, 50, 70),
        ({"MOST_VALUES": 10}, 32, 32),
    ],
)
def test_every_route_keeps_the_same_subjects(arrays, tmp_path, monkeypatch, budget, fewest, most):
    monkeypatch.setattr(large, "_DEALT_ROWS", 500)
    for name, limit in budget.items():
        monkeypatch.setattr(sequences, name, limit)
    expected = kept(Samples.from_arrays(arrays))
    assert fewest <= len(expected) <= most
    lengths = [len(values) for values in expected.values()]
    assert min(lengths) < 30 and max(lengths) > 70, "the choice is spread over the sizes"
    for samples in every_route(arrays, tmp_path):
        assert kept(samples) == expected
        assert sorted(samples.subjects[~samples._store.ordered]) == ["s004", "s005"]


def test_a_selection_takes_the_orders_along(arrays):
    samples = Samples.from_arrays(arrays)
    chosen = samples.select(["s009", "s004", "s001"])
    assert kept(chosen) == {key: arrays[key].tolist() for key in ["s009", "s001"]}
    assert chosen._store.ordered.tolist() == [True, False, True]


def test_a_very_long_record_and_many_equal_sizes_have_an_order_that_is_not_kept(monkeypatch):
    monkeypatch.setattr(sequences, "LONGEST_SEQUENCE", 3)
    samples = Samples.from_arrays([[3, 1, 2], [3, 1, 2, 4]])
    assert kept(samples) == {0: [3, 1, 2]}
    assert samples._store.ordered.all()
    assert kept(Samples.from_arrays([[3, 1, 2], [5, 6, 4]])) == {
        0: [3, 1, 2],
        1: [5, 6, 4],
    }  # as a pilot needs
    monkeypatch.setattr(sequences, "MOST_SUBJECTS", 1)
    for equal in ([[3, 1, 2], [5, 6, 4]], np.array([[3, 1, 2], [5, 6, 4]])):
        samples = Samples.from_arrays(equal)
        assert kept(samples) == {}
        assert samples._store.ordered.all()


def test_the_order_is_a_copy_that_cannot_be_changed():
    values = np.array([3.0, 1.0, 2.0])
    sequence = Samples.from_arrays([values, [1, 2]])._store.sequence(0)
    values[0] = 9
    assert sequence.tolist() == [3, 1, 2]
    assert not sequence.flags.writeable


def test_images_summaries_and_weighted_values_have_no_order():
    table = pd.DataFrame({"id": list("aaabbbb"), "y": [3, 1, 2, 7, 5, 6, 4], "w": 1})
    for samples in [
        Samples.from_images([np.array([[3, 1], [2, 4]]), np.array([[3, 1, 5], [2, 4, 0]])]),
        Samples.from_histograms([[2, 0, 1], [1, 5, 2]], edges=[0, 10, 20, 30]),
        Samples.from_quantiles([[1, 2, 3], [2, 3, 5]], p=[0.1, 0.5, 0.9], sizes=[20, 30]),
        Samples.from_long(table, **LONG, weight="w"),
        Samples.from_long(dd.from_pandas(table, npartitions=2), **LONG, weight="w"),
    ]:
        assert kept(samples) == {}
        assert not samples._store.ordered.any()
