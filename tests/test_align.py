"""Ids match across spellings, and the join loses nobody silently."""

import datetime

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.data.ids import match_keys, tidy_ids
from quantletqfr.design.align import align


def samples_of(ids):
    return qfr.Samples.from_arrays({key: [at, at + 1] for at, key in enumerate(ids)}, source="readings.csv")


def people(ids, **columns):
    table = pd.DataFrame(columns or {"age": range(len(ids))}, pd.Index(ids, name="id"))
    table.attrs["source"] = "people.csv"
    return table


@pytest.mark.parametrize(
    "spellings",
    [
        [7, "7", 7.0, " 7.0", "7,0", np.int8(7), np.float32(7)],
        ["2013-01-05", datetime.date(2013, 1, 5), pd.Timestamp("2013-01-05"), np.datetime64("2013-01-05")],
        ["Zo\u00eb", "Zoe\u0308"],
    ],
)
def test_spellings_of_one_id_share_a_key(spellings):
    assert match_keys(spellings).nunique() == 1


def test_different_ids_stay_apart():
    ids = ["007", "7", "70", "1.1", "1.10", "1e1", "10", "a", "A", str(2**63), str(2**63 + 1)]
    assert tidy_ids(ids).tolist() == ids
    assert tidy_ids(["10", 2.0]).tolist() == [10, 2]


def test_the_join_is_by_id_whatever_the_order_or_type():
    covariates = people([10.0, 7.0, 8.0], age=[100, 70, 80])
    samples, table, left_out = align("age", samples_of(["8", "10", "7"]), covariates)
    assert table["age"].to_dict() == {"7": 70, "8": 80, "10": 100}
    assert samples.subjects.equals(table.index) and samples.values("7").tolist() == [2, 3]
    assert left_out.empty


def test_gaps_are_all_listed_or_dropped_with_a_reason():
    samples = samples_of(list("abcde"))
    covariates = people(list("bcdez"), age=[1, None, 3, 4, 5], site=["x", "x", " ", "y", "y"], unused=None)
    with pytest.raises(ValueError, match='missing="drop"') as caught:
        align("age", samples, covariates, also=["site"])
    for part in ["no row in people.csv: 'a'", "in readings.csv: 'z'", "'age': 'c'", "'site': 'd'"]:
        assert part in str(caught.value)
    kept, table, left_out = align("age", samples, covariates, also=["site"], missing="drop")
    assert kept.subjects.tolist() == table.index.tolist() == ["b", "e"]
    assert left_out.to_dict() == {
        "a": "no row in people.csv",
        "z": "no measurements in readings.csv",
        "c": "missing age",
        "d": "missing site",
    }


@pytest.mark.parametrize(
    ("ids", "covariates", "message"),
    [
        ([7, 8], people([7, "7.0", 8]), "Duplicate ids in people.csv"),
        ([7, "7"], people([7]), "Duplicate ids in readings.csv"),
        (["007", "10"], people([7, 10]), "Leading zeros"),
        (["a1", "b1"], people(["A1", "b1"]), "letter case"),
        (["a", "b"], people(["a", None]), "no id for 1 row"),
        (["a", "b"], people(["c", "d"]), "No ids match"),
        (["a", "b"], people(["a", "b"], age=[None, None]), "No subject is left"),
        (["a", "b"], pd.DataFrame({"age": [1, 2]}), "never joined by position"),
        ([1, 2, 3], people([3, 1, 2], age=[30, 40, 50]).reset_index(), r"set_index\('id'\)"),
    ],
)
def test_what_dropping_must_not_hide(ids, covariates, message):
    with pytest.raises(ValueError, match=message):
        align("age", samples_of(ids), covariates, missing="drop")


def test_columns_take_the_spelling_that_was_asked_for():
    covariates = people([1, 2], AGE=[30, 40], SITE=["x", "y"])
    _, table, _ = align("Age", samples_of([1, 2]), covariates, also=["site"])
    assert list(table.columns) == ["Age", "site"]
    assert list(covariates.columns) == ["AGE", "SITE"]
