"""The Quantlets estimator and the other bases, as a user meets them."""

import os
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import quantletqfr as qfr
from quantletqfr.basis.alternatives import fitted_basis, restore_basis
from quantletqfr.basis.saved_ids import ids_from_state, ids_to_state
from quantletqfr.basis.search import concordance, default_basis
from quantletqfr.disk.archive import read_archive, write_archive

COARSE = [0.1, 0.3, 0.6, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89]
KINDS = [None, "pca", "pointwise", "gaussian"]


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(0)
    return {f"s{i}": rng.gamma(rng.uniform(2, 9), size=rng.integers(400, 2000)) for i in range(24)}


@pytest.fixture(scope="module")
def samples(values):
    return qfr.Samples.from_arrays(values)


@pytest.fixture(scope="module")
def basis(samples):
    return qfr.Quantlets().fit(samples)


def through_a_file(state, folder):
    write_archive(folder / "state.qfr", {"state": state}, overwrite=True)
    return read_archive(folder / "state.qfr")["state"]


def assert_own_grids_agree(basis, samples):
    """Compare with the least-squares fit on each subject's own grid, in its standard deviations."""
    gaps = []
    for subject, shared in zip(samples.subjects, basis.transform(samples), strict=True):
        ordered = samples.values(subject)
        p = np.arange(1, len(ordered) + 1) / (len(ordered) + 1)
        inside = np.abs(p - 0.5) <= basis.p_[-1] - 0.5 + 1e-12
        own = np.linalg.lstsq(basis.evaluate(p[inside]), ordered[inside])[0]
        gaps.append(np.sqrt(np.mean((basis.evaluate(p[inside]) @ (own - shared)) ** 2)) / ordered.std())
    # The worst subjects are small ones whose own grid stops short of a steep end.
    assert np.median(gaps) < 0.002 and max(gaps) < 0.05


def test_quantlets_are_standardised_and_ordered(basis, samples):
    functions, normal = basis.functions_, stats.norm.ppf(basis.p_)
    np.testing.assert_allclose(functions[:, :2], np.column_stack([np.ones(1024), normal / normal.std()]))
    np.testing.assert_allclose(functions[:, 1:].mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(functions.T @ functions / 1024, np.eye(basis.n_basis_), atol=0.01)
    coefficients = basis.transform(samples)
    coefficients[:, 0] -= coefficients[:, 0].mean()
    energy = np.mean(coefficients**2, axis=0)
    np.testing.assert_allclose(basis.energy_, energy / energy.sum(), rtol=0.01)
    assert np.all(np.diff(basis.energy_[2:]) <= 0)


def test_without_denoising_the_basis_is_orthonormal_and_as_good_as_its_score(samples):
    plain = qfr.Quantlets(denoise=False, min_count=1).fit(samples)
    np.testing.assert_allclose(
        plain.functions_.T @ plain.functions_ / 1024, np.eye(plain.n_basis_), atol=1e-10
    )
    for count in plain.concordance_.index:
        other = plain.with_min_count(count)
        rho = concordance(samples.quantiles, other.inverse_transform(other.transform(samples)))
        assert np.all(rho >= other.subject_concordance_ - 1e-5)


def test_shared_grid_agrees_with_each_subjects_own(basis, samples):
    assert_own_grids_agree(basis, samples)


def test_a_normal_subject_has_its_mean_and_standard_deviation_as_coefficients(basis):
    normal = stats.norm(7, 3).ppf(np.arange(1, 20_000) / 20_000)
    expected = np.zeros(basis.n_basis_)
    expected[:2] = 7, 3 * stats.norm.ppf(basis.p_).std()
    np.testing.assert_allclose(basis.transform([normal])[0], expected, atol=1e-4)


def test_records_describe_the_basis(basis, samples):
    counts, elements = basis.selection_counts_, basis.elements_
    assert counts.shape == (109, 109) and len(elements) == basis.n_basis_ - 2
    assert (elements["count"] >= basis.min_count_).all()
    for k, row in elements.iterrows():
        assert counts.loc[row["a"], row["b"]] == row["count"]
        cdf = stats.beta(row["a"], row["b"]).cdf(basis.p_)
        columns = np.column_stack([basis.functions_[:, :2], basis.stages_.raw[:, k - 1]])
        np.testing.assert_allclose(columns @ np.linalg.lstsq(columns, cdf)[0], cdf, atol=1e-6)
    for count, row in basis.concordance_.iterrows():
        other = basis.with_min_count(count)
        rho = other.subject_concordance_
        np.testing.assert_allclose([other.n_basis_, rho.min(), rho.mean()], row)
        assert rho.idxmin() == basis.worst_subjects_[count]
    assert basis.selection_subjects_.equals(samples.subjects)


def test_changing_the_count_matches_a_new_fit_and_runs_no_lasso(basis, samples, monkeypatch):
    before, fresh = basis.functions_.copy(), qfr.Quantlets(min_count=4).fit(samples)
    monkeypatch.delattr("quantletqfr.basis.quantlets.select_elements")
    changed = basis.with_min_count(4)
    np.testing.assert_array_equal(changed.functions_, fresh.functions_)
    assert changed.get_params() == fresh.get_params() and basis.min_count is None
    np.testing.assert_array_equal(basis.functions_, before)
    assert basis.with_min_count(10**6).n_basis_ == 2


def test_a_requested_concordance_takes_the_smallest_basis_or_names_the_missed(samples):
    fitted = qfr.Quantlets(concordance=0.99, shapes=COARSE).fit(samples)
    table = fitted.concordance_
    assert fitted.n_basis_ == table.loc[table["min"] >= 0.99, "n_basis"].min() and fitted.missed_.empty
    with pytest.warns(qfr.QuantletWarning, match="below 0.9999999 for 24 subjects of 24: 's") as caught:
        fitted = qfr.Quantlets(concordance=0.9999999, shapes=COARSE).fit(samples)
    assert repr(fitted.missed_[0]) in str(caught[0].message)


@pytest.mark.parametrize(
    ("least", "n_values", "expected"),
    [
        ([0.9995, 0.9996, 0.9997, 0.9998, 0.9999], 500, 12),  # never tiny
        ([0.9, 0.99, 0.998, 0.9991, 0.9999], 500, 25),
        ([0.9, 0.99, 0.9979, 0.998, 0.9999], 500, 12),  # a plateau below the target
        ([0.8, 0.9, 0.95, 0.96, 0.995], 500, 40),  # past 30 only to reach 0.99
        ([0.8, 0.9, 0.95, 0.96, 0.995], 6, 6),
    ],
)
def test_default_rule(least, n_values, expected):
    sizes = [2, 6, 12, 25, 40]
    table = pd.DataFrame({"n_basis": sizes, "min": least, "mean": 0.9999}, index=sizes)
    assert default_basis(table, n_values) == expected


@pytest.mark.parametrize("max_subjects", [500, 12])
def test_units_origin_and_order_do_not_matter(values, samples, max_subjects):
    moved = qfr.Samples.from_arrays({name: 1e-3 * values[name] + 273 for name in reversed(values)})
    options = {"max_subjects": max_subjects, "random_state": 1}
    first, second = qfr.Quantlets(**options).fit(samples), qfr.Quantlets(**options).fit(moved)
    pd.testing.assert_frame_equal(first.elements_, second.elements_, rtol=1e-5)
    np.testing.assert_allclose(first.functions_, second.functions_, atol=1e-8)
    np.testing.assert_allclose(
        first.transform(samples)[:, 1:], 1e3 * second.transform(moved)[::-1, 1:], atol=1e-6
    )


HARD = {
    "two values": lambda rng: rng.normal(size=(12, 2)),
    "five values": lambda rng: rng.gamma(2, size=(12, 5)),
    "two subjects": lambda rng: rng.gamma(2, size=(2, 300)),
    "counts": lambda rng: rng.poisson(2, (12, 300)),
    "half zeros": lambda rng: rng.gamma(2, size=(12, 300)) * rng.integers(2, size=(12, 300)),
    "constant subjects": lambda rng: np.vstack([rng.gamma(2, size=(10, 300)), np.full((2, 300), 0.1)]),
    "clipped": lambda rng: rng.normal(size=(12, 300)).clip(-1, 0.5),
    "heavy tails": lambda rng: rng.standard_cauchy((12, 300)),
    "exactly normal": lambda rng: stats.norm.ppf(np.arange(1, 1025) / 1025) * rng.uniform(1, 2, (12, 1)),
}


@pytest.mark.filterwarnings("error", "ignore::quantletqfr.QuantletWarning")
@pytest.mark.parametrize("case", HARD)
def test_hard_data_give_a_usable_basis(case):
    hard = qfr.Samples.from_arrays(HARD[case](np.random.default_rng(0)))
    for kind in KINDS:
        fitted = fitted_basis(kind, hard)
        rho = concordance(hard.quantiles, fitted.inverse_transform(fitted.transform(hard)))
        assert np.isfinite(fitted.concordance_.to_numpy()).all() and fitted.energy_.sum() == pytest.approx(1)
        assert fitted.subject_concordance_.between(-1, 1).all() and np.isfinite(rho).all()
        assert kind is not None or rho.min() > 0.97


def test_the_default_warns_when_the_basis_is_lossy():
    with pytest.warns(qfr.QuantletWarning, match="below 0.99 for"):
        qfr.Quantlets(shapes=[1, 2]).fit(np.random.default_rng(0).lognormal(size=(5, 200)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_count": 0}, "min_count must be a whole number"),
        ({"min_count": 2.5}, "min_count must be a whole number"),
        ({"min_count": 2, "concordance": 0.99}, "only one of them"),
        ({"concordance": 99}, "between 0 and 1"),
        ({"concordance": np.nan}, "between 0 and 1"),
        ({"denoise": "no"}, "True or False"),
        ({"shapes": [0, 1]}, "positive numbers"),
        ({"shapes": []}, "positive numbers"),
        ({"shapes": [1e-9]}, "add nothing to the Gaussian pair"),
        ({"shapes": np.arange(1, 1000)}, "Use at most 500"),
        ({"max_subjects": 1}, "max_subjects"),
        ({"random_state": "seed"}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options(samples, options, message):
    with pytest.raises(ValueError, match=message):
        qfr.Quantlets(**options).fit(samples)


def test_bad_calls(basis, samples, values):
    with pytest.raises(NotFittedError, match="Call fit"):
        qfr.Quantlets().transform(samples)
    with pytest.raises(TypeError, match="Samples.from_long"):
        qfr.Quantlets().fit(pd.DataFrame({"id": [1, 1], "value": [2, 3]}))
    with pytest.raises(ValueError, match="at least 2"):
        qfr.Quantlets().fit(samples.select(["s0"]))
    with pytest.raises(ValueError, match="Change their units"):
        qfr.Quantlets().fit([1e200 * own for own in values.values()])
    with pytest.raises(ValueError, match="not at 0.0, nan"):
        basis.evaluate([0, 0.5, np.nan])
    with pytest.raises(ValueError, match="a column for each function"):
        basis.inverse_transform(np.ones((3, 1)))
    with pytest.raises(ValueError, match="Choose from 'quantlets', 'pca'"):
        fitted_basis("splines", samples)
    with pytest.raises(ValueError, match="subjects that differ"):
        fitted_basis("pca", qfr.Samples.from_arrays([values["s0"]] * 3))


def test_new_subjects_on_other_grids(basis, samples, values):
    np.testing.assert_allclose(
        basis.transform(samples.select(["s3", "s1"])), basis.transform(samples)[[3, 1]]
    )
    mixed = qfr.Samples.from_arrays({"short": values["s0"][:300], "long": values["s1"]})
    with pytest.warns(qfr.QuantletWarning, match="1 subject in the samples: 'short'"):
        coefficients = basis.transform(mixed)
    held = np.quantile(values["s0"][:300], basis.p_, method="weibull")
    np.testing.assert_allclose(coefficients[0], np.linalg.lstsq(basis.functions_, held)[0], atol=1e-10)
    np.testing.assert_allclose(coefficients[1], basis.transform(samples)[1])


@pytest.mark.parametrize("kind", KINDS)
def test_every_basis_survives_saving(kind, samples, tmp_path):
    fitted = fitted_basis(kind, samples)
    state = through_a_file(fitted.state(), tmp_path)
    restored = restore_basis(state)
    assert restored.kind == (kind or "quantlets") and all(np.size(part) < 1024**2 for part in state.values())
    np.testing.assert_allclose(restored.transform(samples), fitted.transform(samples))
    np.testing.assert_allclose(restored.evaluate(fitted.p_), fitted.functions_, atol=1e-12)
    pd.testing.assert_series_equal(restored.subject_concordance_, fitted.subject_concordance_)
    pd.testing.assert_frame_equal(restored.concordance_, fitted.concordance_)
    if kind is None:
        pd.testing.assert_frame_equal(
            restored.with_min_count(1).elements_, fitted.with_min_count(1).elements_
        )


@pytest.mark.parametrize(
    "ids",
    [pd.Index([3, 1]), pd.Index(["a", 2], name="id"), pd.date_range("2020", periods=2, tz="Asia/Tokyo")],
)
def test_ids_survive_saving(ids, tmp_path):
    restored = ids_from_state(through_a_file(ids_to_state(ids), tmp_path))
    assert restored.equals(ids) and restored.name == ids.name


def test_components_and_the_grid_agree_with_plain_versions(samples):
    pca = fitted_basis("pca", samples)
    theirs = PCA(pca.n_basis_, svd_solver="full").fit(samples.quantiles)
    expected = theirs.inverse_transform(theirs.transform(samples.quantiles))
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(samples)), expected, atol=1e-9)
    np.testing.assert_array_equal(fitted_basis("pointwise", samples).transform(samples), samples.quantiles)


def test_the_users_object_is_left_alone(samples):
    mine = qfr.Quantlets(shapes=COARSE).set_output(transform="pandas")
    fitted = fitted_basis(mine, samples, random_state=3)
    assert mine.random_state is None and not hasattr(mine, "n_basis_") and fitted.random_state == 3
    assert isinstance(fitted_basis(mine.fit(samples), samples).transform(samples), np.ndarray)
    assert mine.transform(samples).columns[0] == "quantlet1"


def test_works_in_scikit_learn(basis, samples):
    rng = np.random.default_rng(0)
    shape = rng.uniform(2, 9, 60)
    pipeline = make_pipeline(qfr.Quantlets(shapes=COARSE, concordance=0.99), LinearRegression())
    assert cross_val_score(pipeline, list(rng.gamma(shape, size=(500, 60)).T), shape, cv=3).min() > 0.95
    assert not hasattr(clone(basis), "n_basis_")
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(basis)).transform(samples), basis.transform(samples)
    )


def test_a_rare_kind_of_subject_joins_the_subsample(monkeypatch):
    p = np.arange(1, 1025) / 1025
    values = stats.lognorm.ppf(p, np.linspace(0.2, 0.4, 1000)[:, None])
    values[:4] += 3 * stats.beta(34, 21).cdf(p)  # a second mode, which no other subject's elements can follow
    many = qfr.Samples.from_arrays(values)
    options = {"concordance": 0.999, "shapes": COARSE, "max_subjects": 20, "random_state": 1}
    fitted = qfr.Quantlets(**options).fit(many)
    assert fitted.selection_subjects_[:4].tolist() == [0, 1, 2, 3] and len(fitted.selection_subjects_) == 24
    assert concordance(many.quantiles, fitted.inverse_transform(fitted.transform(many))).min() >= 0.999

    monkeypatch.setattr("quantletqfr.basis.quantlets.ROUNDS", 0)
    with pytest.warns(qfr.QuantletWarning, match="4 subjects of 1,000"):
        assert sorted(qfr.Quantlets(**options).fit(many).missed_) == [0, 1, 2, 3]


def test_many_subjects_need_no_second_copy_of_the_curves():
    many = qfr.Samples.from_arrays(np.random.default_rng(0).gamma(8, size=(10_000, 1024)))
    size = many.quantiles.nbytes
    tracemalloc.start()
    qfr.Quantlets(concordance=0.99, shapes=COARSE, max_subjects=30, random_state=0).fit_transform(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 2


@pytest.mark.skipif(not os.environ.get("QUANTLETQFR_DATA"), reason="QUANTLETQFR_DATA is not set")
def test_gbm():
    tumours, _ = qfr.datasets.load_gbm()
    fitted = qfr.Quantlets().fit(tumours)
    assert fitted.n_basis_ <= 27 and fitted.subject_concordance_.min() >= 0.9985
    np.testing.assert_allclose(fitted.concordance_.iloc[-1], [2, 0.858, 0.966], atol=0.002)
    assert_own_grids_agree(fitted, tumours)


def test_a_column_of_arrays_a_random_state_and_pandas_output_follow_scikit_learn():
    from sklearn.compose import ColumnTransformer

    rng = np.random.default_rng(0)
    ids = pd.Index([f"p{at}" for at in range(12)], name="id")
    table = pd.DataFrame({"readings": [rng.normal(size=200 + at) for at in range(12)], "age": 1.0}, ids)
    basis = qfr.Quantlets(
        min_count=4, max_subjects=8, shapes=[1, 2, 5], random_state=np.random.RandomState(0)
    )
    for columns in ("readings", ["readings"]):
        step = ColumnTransformer([("q", basis, columns)], remainder="passthrough")
        features = step.set_output(transform="pandas").fit_transform(table)
        assert features.index.equals(ids) and list(features)[0] == "q__quantlet1"
    samples = qfr.Samples.from_arrays(table["readings"].to_dict())
    plain = basis.fit(samples).transform(samples)
    labelled = basis.set_output(transform="pandas").transform(samples)
    assert list(labelled.index) == list(ids) and np.array_equal(labelled, plain)
