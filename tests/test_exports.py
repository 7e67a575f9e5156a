"""CSV tables and ArviZ draws."""

import codecs
import csv
import sys

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.fitted import record_of

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")

IDS = ["=1+1", "+A1", "-B2", "@SUM(1)", "a;=2", "Zürich", 'say "hi", twice', *(f"s{i}" for i in range(11))]


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"=dose": [np.nan, *rng.normal(size=17)], "ward": np.arange(18) // 3}, IDS)
    samples = qfr.Samples.from_arrays(rng.gamma(3, size=(18, 50)), subjects=IDS)
    options = {
        "covariance": "full",
        "errors": "student",
        "groups": "ward",
        "missing": "drop",
        "prior": "flat",
    }
    return qfr.fit("`=dose`", samples, people, basis="pca", draws=120, burn=20, random_state=0, **options)


def test_tables_hold_the_fits_numbers(fit, tmp_path):
    fit.to_csv(tmp_path / "new" / "tables", alpha=0.1)

    def read(name):
        return pd.read_csv(tmp_path / "new" / "tables" / name, index_col=0)

    assert np.allclose(read("effects.csv").loc["'=dose"], fit.effect("=dose", alpha=0.1).reset_index())
    assert read("summary.csv")["permutation_p"].item() == pytest.approx(fit.summary()["permutation_p"].item())
    assert np.allclose(read("moment_tests.csv").iloc[:, 1:-1], fit.moment_tests(alpha=0.1))
    assert read("excluded.csv")["reason"].to_dict() == {"'=1+1": "missing =dose"}
    assert {"Zürich", 'say "hi", twice', "'-B2"} < set(read("influence.csv").index)


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_cell_is_a_formula_whatever_the_spreadsheets_separator(fit, tmp_path, separator):
    fit.to_csv(tmp_path)
    for path in tmp_path.iterdir():
        assert path.read_bytes().startswith(codecs.BOM_UTF8)
        for row in csv.reader(path.read_text("utf-8-sig").splitlines(), delimiter=separator):
            assert all(np.isfinite(float(cell)) for cell in row if cell.startswith(tuple("=+-@")))


def test_one_taken_name_stops_all_tables(fit, tmp_path):
    (tmp_path / "excluded.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="excluded.csv"):
        fit.to_csv(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    fit.to_csv(tmp_path, overwrite=True)
    assert len(list(tmp_path.iterdir())) == 6


def test_arviz_gets_the_draws_by_chain(fit):
    pytest.importorskip("arviz_base")
    posterior = fit.to_arviz(p=[0.2, 0.7])["posterior"]
    assert posterior["effect"].sizes == {"chain": 4, "draw": 30, "term": 2, "p": 2}
    assert posterior["group_covariance"].dims == ("chain", "draw", "basis", "basis_2")
    assert np.array_equal(posterior["degrees"][1], record_of(fit).posterior.degrees[30:60])
    for term in ("Intercept", "=dose"):
        means = posterior["effect"].sel(term=term).mean(["chain", "draw"])
        assert np.allclose(means, fit.effect(term, p=[0.2, 0.7])["mean"])
    posterior["coefficients"].values[:] = 0
    assert record_of(fit).posterior.coefficients.any()


def test_a_missing_extra_gives_the_install_command(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz_base", None)
    with pytest.raises(ImportError, match='pip install "arviz-base"'):
        fit.to_arviz()


def test_the_manuals_lines_for_arviz_give_a_plain_dataset(fit):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("arviz_base")
    posterior = fit.to_arviz()["posterior"].to_dataset()
    assert type(posterior) is xarray.Dataset and posterior["effect"].dims == ("chain", "draw", "term", "p")
