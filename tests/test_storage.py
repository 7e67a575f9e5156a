"""Saving and loading: a loaded fit is the fit, and a bad file is refused."""

import datetime
import io
import json
import pickle
import runpy
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.exceptions import NotFittedError

import quantletqfr as qfr
from quantletqfr.fitted import record_of

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")

N = 24
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {"age": RNG.uniform(20, 70, N), "arm": np.resize(["a", "b", "c"], N), "ward": np.arange(N) // 3}
).rename_axis("id")
VALUES = [RNG.gamma(3, 1 + age / 50, 60) + RNG.normal() for age in PEOPLE["age"]]
SAMPLES = qfr.Samples.from_arrays(VALUES, name="größe")
SHORT = {"draws": 42, "burn": 5, "chains": 4, "random_state": 1}


@cache
def quantlets():
    return qfr.Quantlets(shapes=[0.3, 1, 3, 9], min_count=4).fit(SAMPLES)


def reloaded(thing, tmp_path):
    thing.save(tmp_path / "saved.qfr")
    return qfr.load(tmp_path / "saved.qfr")


def assert_same(loaded, fit, *calls):
    new = fit.covariates.iloc[:2]
    assert repr(loaded) == repr(fit)
    assert (loaded.options, loaded.terms, loaded.versions) == (fit.options, fit.terms, fit.versions)
    assert_series_equal(loaded.excluded, fit.excluded)
    assert_frame_equal(loaded.covariates, fit.covariates, check_freq=False)
    for call in (lambda each: each.summary(), lambda each: each.predict(new), *calls):
        assert_frame_equal(call(loaded), call(fit), check_exact=True, check_freq=False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "horseshoe", "groups": "ward"},
        {"prior": "flat", "covariance": "full", "errors": "student", "groups": "ward"},
        {"basis": "pca"},
        {"basis": "gaussian", "errors": "student"},
        {"basis": "pointwise"},
    ],
    ids=str,
)
def test_every_model_loads_to_identical_results(options, tmp_path):
    people = PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE.index == 5))
    options = {"basis": quantlets(), "missing": "drop"} | SHORT | options
    fit = qfr.fit("bs(age, df=3) + C(arm, contr.treatment('b'))", SAMPLES, people, **options)
    new = {"age": [40, 50], "arm": "c", "ward": [2, 99]}
    assert_same(
        reloaded(fit, tmp_path),
        fit,
        lambda each: each.effect("arm[c]"),
        lambda each: each.moment_tests(),
        lambda each: each.predict_band(new),
        lambda each: each.new_subject_band(new, alpha=0.2),
        lambda each: each.influence(),
        lambda each: each.predictive_check(replicates=20),
    )


DAYS = pd.date_range("2013-03-01", periods=N)
LABELS = {
    "integers": pd.Index(np.arange(N) * 10**15),
    "floats": pd.Index(np.arange(N) + 0.5),
    "zeros": pd.Index([f"{i:03d}" for i in range(N)]),
    "mixed": pd.Index([*range(N - 2), "名前", 0.25]),
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("America/New_York"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    "dates": pd.Index(DAYS.date),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "tuples": pd.Index([("ward", i) for i in range(N)], tupleize_cols=False),
    "decimals": pd.Index([Decimal(i) / 8 for i in range(N)]),
    "nullable": pd.Index(range(N), dtype="Int16"),
    "string": pd.Index([f"s{i}" for i in range(N)], dtype="string"),
    "ordered": pd.CategoricalIndex([f"c{i}" for i in range(N)], [f"c{i}" for i in range(N, -1, -1)], True),
    "intervals": pd.CategoricalIndex(pd.cut(np.arange(N), N)),
}


@pytest.mark.parametrize("kind", LABELS)
def test_ids_levels_and_groups_keep_their_type(kind, tmp_path):
    ids = LABELS[kind].rename("who")
    people = pd.DataFrame({"level": ids[np.arange(N) % 2], "ward": ids[np.arange(N) // 4]}, ids)
    for name, column in people.select_dtypes("category").items():
        people[name] = column.cat.remove_unused_categories()  # a file does not keep them
    samples = qfr.Samples.from_arrays(VALUES, subjects=ids)
    options = {"basis": "gaussian", "groups": "ward", "missing": "drop", "prior": "flat"}
    fit = qfr.fit("C(level)", samples, people.iloc[1:], **options, **SHORT)
    assert_same(reloaded(fit, tmp_path), fit)


def test_truth_values_odd_names_and_an_intercept_alone(tmp_path):
    odd = PEOPLE.index % 2 == 1
    people = pd.DataFrame(
        {"a b": odd, "maybe": pd.array(PEOPLE.index % 3 == 1, "boolean"), 7: PEOPLE["age"].astype("float32")},
        PEOPLE.index,
    )
    for number, formula in enumerate(["`a b` * maybe + scale(`7`)", "1"]):
        fit = qfr.fit(formula, SAMPLES, people, basis="gaussian", **SHORT)
        fit.save(tmp_path / f"{number}.qfr")
        assert_same(qfr.load(tmp_path / f"{number}.qfr"), fit)


def test_labels_of_an_unknown_type_become_text_with_a_warning(tmp_path):
    people = PEOPLE.assign(arm=PEOPLE["arm"].astype(object).map(Path))
    fit = qfr.fit("arm", SAMPLES, people, basis="gaussian", **SHORT)
    with pytest.warns(qfr.QuantletWarning, match="saved as text"):
        loaded = reloaded(fit, tmp_path)
    assert loaded.predict({"arm": Path("b")}).equals(fit.predict({"arm": "b"}))


def test_a_loaded_basis_transforms_and_resizes(tmp_path):
    basis, loaded = quantlets(), reloaded(quantlets(), tmp_path)
    assert isinstance(loaded, qfr.Quantlets) and loaded.get_params() == basis.get_params()
    assert np.array_equal(loaded.transform(SAMPLES), basis.transform(SAMPLES))
    assert np.array_equal(loaded.with_min_count(2).functions_, basis.with_min_count(2).functions_)
    assert_frame_equal(loaded.concordance_, basis.concordance_)
    with pytest.raises(NotFittedError):
        qfr.Quantlets().save(tmp_path / "unfitted.qfr")


@cache
def plain_fit():
    return qfr.fit("age + arm", SAMPLES, PEOPLE, basis=quantlets(), groups="ward", **SHORT)


@pytest.fixture
def saved(tmp_path):
    plain_fit().save(tmp_path / "fit.qfr")
    return tmp_path / "fit.qfr"


def test_saving_a_loaded_fit_gives_the_same_bytes(saved):
    qfr.load(saved).save(saved.with_name("again.qfr"))
    assert saved.with_name("again.qfr").read_bytes() == saved.read_bytes()


def test_nothing_is_overwritten_unasked_or_by_a_failed_save(saved, monkeypatch):
    saved.write_text("earlier")
    saved.chmod(0o600)
    private = saved.stat().st_mode  # Windows keeps fewer of these bits
    with pytest.raises(FileExistsError, match="overwrite=True"):
        plain_fit().save(saved)

    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np.lib.format, "write_array", full_disk)
        plain_fit().save(saved, overwrite=True)
    assert saved.read_text() == "earlier" and list(saved.parent.iterdir()) == [saved]
    plain_fit().save(saved, overwrite=True)
    assert qfr.load(saved).terms == plain_fit().terms
    assert saved.stat().st_mode == private


def test_wrong_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        plain_fit().save(tmp_path / "absent" / "fit.qfr")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        plain_fit().save(tmp_path)
    with pytest.raises(FileNotFoundError, match="no file"):
        qfr.load(tmp_path / "absent.qfr")
    with pytest.raises(TypeError, match="Give a path"):
        qfr.load(io.BytesIO())


def rewrite(path, entries=(), members=()):
    """Change entries of the manifest, named as "a/b", and whole members."""
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(content["manifest.json"])
    for place, value in dict(entries).items():
        *parents, key = place.split("/")
        node = manifest
        for parent in parents:
            node = node[parent]
        node[key] = value
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in (content | {"manifest.json": json.dumps(manifest)} | dict(members)).items():
            archive.writestr(name, member)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_a_file_cut_short_or_with_a_flipped_byte_is_damaged(saved):
    whole = saved.read_bytes()
    at = whole.index(record_of(plain_fit()).posterior.coefficients.tobytes()[:16])
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in (b"", whole[:3], whole[:100], whole[: len(whole) // 2], whole[:-1], flipped):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="fit.qfr is damaged or incomplete"):
            qfr.load(saved)


def test_foreign_and_newer_files_are_told_apart(saved):
    rewrite(saved, {"version": 99})
    with pytest.raises(ValueError, match="version 99.*newer.*Upgrade"):
        qfr.load(saved)
    np.savez(arrays := io.BytesIO(), x=[1])
    rewrite(saved, {"format": "other"})
    for content in (saved.read_bytes(), arrays.getvalue(), b"id,value\n1,2\n", pickle.dumps([1])):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="not a quantletqfr file"):
            qfr.load(saved)


@pytest.mark.parametrize(
    ("entries", "members", "cause"),
    [
        ({"version": "1"}, {}, "format version"),
        ({"kind": "model"}, {}, "'model' is not known"),
        ({"seed": -1}, {}, "seed"),
        ({"options/draws": 10**12}, {}, "posterior/coefficients has the shape"),
        ({"options/errors": "student"}, {}, "posterior/weights"),
        ({"design/formula": "I(age * 2) + arm"}, {}, "do not give the design"),
        ({"profiles": []}, {}, "residual profiles"),
        ({"data/variance": {"npy": "absent.npy"}}, {}, "absent.npy' is missing"),
        ({"basis/state": {}}, {}, "is missing"),
        ({}, {"data/groups/codes.npy": npy(np.arange(N))}, "groups do not match"),
        ({}, {"data/variance.npy": npy(np.full(1024, np.nan))}, "finite"),
        ({}, {"data/sizes.npy": npy(np.array([None] * N))}, "never loaded"),
        (
            {},
            {"data/sizes.npy": npy(np.ones(9)).replace(b"(9,), }" + b" " * 12, b"(9999999999999,), }")},
            "declares",
        ),
        ({}, {"manifest.json": "[" * 100_000}, "recursion"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_inconsistent_content_is_refused(saved, entries, members, cause):
    rewrite(saved, entries, members)
    with pytest.raises(ValueError, match=f"damaged or incomplete.*{cause}"):
        qfr.load(saved)


def test_content_larger_than_memory_is_refused_before_it_is_read(saved, monkeypatch):
    with zipfile.ZipFile(saved, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding.npy", bytes(20 * 10**6))
    monkeypatch.setattr("quantletqfr.memory.available_memory", lambda: 10**7)
    with pytest.raises(MemoryError, match="fit.qfr declares"):
        qfr.load(saved)


@pytest.mark.parametrize("template", ["open({!r}, 'w')", "I(np.save({!r}, age))", "{{age.to_csv({!r})}}"])
def test_a_formula_in_a_file_runs_no_code(saved, template):
    rewrite(saved, {"design/formula": template.format(str(saved.with_name("marker")))})
    with pytest.raises(ValueError, match="formula"):
        qfr.load(saved)
    assert list(saved.parent.iterdir()) == [saved]


def test_the_versions_are_those_of_the_file(saved):
    assert qfr.load(saved).versions["numpy"] == np.__version__
    rewrite(saved, {"versions/numpy": "1.0"})
    qfr.load(saved).save(saved, overwrite=True)
    assert qfr.load(saved).versions["numpy"] == "1.0"


@pytest.mark.parametrize("version", [1, 2])
def test_files_of_each_version_give_the_numbers_they_gave_when_written(version):
    root = Path(__file__).parents[1]
    fit, basis = (qfr.load(root / f"tests/fixtures/{name}-v{version}.qfr") for name in ("fit", "basis"))
    found = runpy.run_path(str(root / "scripts/build_fixtures.py"))["numbers"](fit, basis)
    expected = json.loads((root / f"tests/fixtures/expected-v{version}.json").read_text())
    assert found.keys() == expected.keys()
    for name in expected:
        if name == "summary":  # a later release may add rows below those that were recorded
            found[name] = found[name][: len(expected[name])]
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-9, err_msg=name)
    assert fit.excluded.to_dict() == {"2013-01-01": "no row in the covariates"}


@pytest.mark.parametrize("denoise", [True, False])
def test_a_basis_that_went_through_joblib_is_saved_as_fitted(denoise, tmp_path):
    samples = qfr.Samples.from_arrays(np.random.default_rng(0).gamma(2, size=(6, 200)))
    basis = qfr.Quantlets(denoise=denoise, min_count=1, random_state=0).fit(samples)
    joblib.dump(basis, tmp_path / "basis.joblib")
    joblib.load(tmp_path / "basis.joblib").save(tmp_path / "basis.qfr")
    loaded = qfr.load(tmp_path / "basis.qfr")
    assert loaded.denoise is denoise
    np.testing.assert_allclose(loaded.functions_, basis.functions_, atol=1e-10)
