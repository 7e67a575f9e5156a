"""`cross_validate` scores the model that `fit` fits."""

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr

pytestmark = pytest.mark.filterwarnings("ignore:The range of p is narrowed")
QUICK = {"basis": "gaussian", "prior": "flat", "random_state": 0}


@pytest.fixture(scope="module")
def unequal():
    """Everyone has one distribution, but one arm has 20 values a subject and the other 300."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"arm": np.tile(["few", "many"], 300), "x": rng.normal(size=600)})
    sizes = np.where(people["arm"] == "few", 20, 300)
    return qfr.Samples.from_arrays([rng.lognormal(size=size) for size in sizes]), people


def test_a_number_of_values_predicts_nothing(unequal):
    scores = qfr.cross_validate(["1", "arm"], *unequal, **QUICK)["r_squared"]
    assert scores["arm"] - scores["1"] < 0.005
    uncorrected = qfr.cross_validate(["1", "arm"], *unequal, covariance="diagonal", **QUICK)["r_squared"]
    assert uncorrected["arm"] - uncorrected["1"] > 0.015


def test_each_fold_is_weighted_as_a_fit_is():
    """Subjects with 20 values are noisy, so a line that heeds them less predicts the others better."""
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"x": rng.normal(size=24)})
    samples = qfr.Samples.from_arrays([rng.normal(size=size) for size in [20, 300] * 12])
    whole = qfr.fit("x", samples, people, **QUICK)
    left_out = qfr.cross_validate("x", samples, people, folds=24, **QUICK)["r_squared"].item()
    assert "count for less" in " ".join(whole.summary().attrs["notes"])
    assert left_out == pytest.approx(whole.r_squared(cross_validated=True), abs=0.02)
