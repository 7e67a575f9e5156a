"""A sample for each combination of keys, from every reader to the fit and its files."""

import shlex
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy.io import savemat

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.files import large

pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")

KEYS = ["id", "condition"]
LONG = {"subject": KEYS, "value": "rt"}
QUICK = {"basis": "gaussian", "draws": 200, "random_state": 0}
PEOPLE = pd.DataFrame({"age": [61, 47, 35, 52, 29, 70, 44, 58, 39, 66, 50]}, pd.RangeIndex(1, 12, name="id"))


def make_trials():
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([PEOPLE.index, ["slow", "fast"], range(8)]).to_frame(index=False)
    table = table.set_axis([*KEYS, "trial"], axis="columns").join(PEOPLE, on="id")
    noise = rng.normal(size=12)[table["id"]] + rng.normal(size=len(table))
    table["rt"] = (5 + (table["condition"] == "slow") + 0.1 * table["age"] + noise).round(3)
    return table.sample(frac=1, random_state=0, ignore_index=True)


TRIALS = make_trials()
CELLS = TRIALS.groupby(KEYS)["rt"].apply(sorted).to_dict()
WIDE = TRIALS.pivot(index=[*KEYS, "age"], columns="trial", values="rt").add_prefix("t").reset_index()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def trials():
    return qfr.Samples.from_long(TRIALS, **LONG)


@pytest.fixture
def run(monkeypatch, capsys):
    def run(line, code=0):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit covers only")  # as eight values a sample must
            found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == code, printed.err
        return " ".join((printed.out + printed.err).split())

    monkeypatch.setattr(qfr.Fit, "report", lambda self, path, **options: path.write_text("report"))
    return run


def assert_cells(samples, names=KEYS, ages=True):
    assert samples.subjects.names == names
    assert {key: samples.values(key).tolist() for key in samples.subjects} == CELLS
    assert samples.covariates[names].apply(tuple, axis="columns").tolist() == list(samples.subjects)
    if ages:
        assert samples.covariates["age"].tolist() == [PEOPLE["age"][key[0]] for key in samples.subjects]


@pytest.mark.parametrize(
    "table", [TRIALS, TRIALS.set_index("id"), TRIALS.set_index(KEYS), dd.from_pandas(TRIALS, npartitions=20)]
)
def test_long_tables_in_memory(table):
    samples = qfr.Samples.from_long(table, **LONG, covariates=["age"])
    assert_cells(samples)
    assert list(samples.subjects) == sorted(CELLS)


def test_other_layouts_in_memory():
    assert_cells(qfr.Samples.from_wide(WIDE, subject=KEYS, covariates="age"))
    matrix = WIDE.set_index(KEYS).drop(columns="age")
    assert_cells(qfr.Samples.from_wide(matrix), ages=False)
    assert_cells(qfr.Samples.from_arrays(TRIALS.groupby(KEYS)["rt"].apply(list)), ages=False)
    assert_cells(qfr.Samples.from_arrays(list(matrix.to_numpy()), subjects=matrix.index), ages=False)


def test_summaries_with_a_multiindex_can_be_fitted_by_their_keys(trials):
    quantiles = qfr.Samples.from_quantiles(trials.at(np.arange(1, 9) / 9))
    effects = [
        qfr.fit("condition", each, groups="id", **QUICK).effect("condition") for each in (trials, quantiles)
    ]
    np.testing.assert_allclose(*effects, atol=1e-8)
    counts = pd.crosstab([TRIALS["id"], TRIALS["condition"]], TRIALS["rt"] // 1)
    histograms = qfr.Samples.from_histograms(counts, np.append(counts.columns, counts.columns[-1] + 1))
    assert list(histograms.covariates) == KEYS


WRITERS = {
    "a.csv": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "a.xlsx": lambda table, path: table.to_excel(path, index=False),
    "a.parquet": lambda table, path: table.to_parquet(path),
    "parts": lambda table, path: table.to_parquet(path, partition_cols=["condition"]),
    "a.json": lambda table, path: table.to_json(path, orient="records"),
    "a.sav": pyreadstat.write_sav,
    "a.dta": pyreadstat.write_dta,
}


@pytest.mark.parametrize("path", WRITERS)
def test_every_format_long_and_wide(path):
    WRITERS[path](TRIALS, path)
    assert_cells(qfr.read_samples(path, **LONG, covariates=["age"]))
    WRITERS[path](WIDE, f"wide-{path}")
    assert_cells(qfr.read_samples(f"wide-{path}", subject=KEYS, covariates=["age"]))


def test_many_files_sorted_on_disk(monkeypatch):
    monkeypatch.setattr(large, "_DEALT_ROWS", 10)
    Path("parts").mkdir()
    for number, part in TRIALS.groupby(TRIALS.index // 8):
        part.rename(columns=str.upper if number % 2 else str).to_csv(f"parts/{number}.csv", index=False)
    assert_cells(qfr.read_samples("parts", **LONG, covariates="age", out_of_core=True))


def test_the_name_of_a_file_or_folder_can_be_a_key():
    Path("each").mkdir()
    for person, own in TRIALS.groupby("id"):
        own.drop(columns="id").to_csv(f"each/{person}.csv", index=False)
        for condition, cell in own.groupby("condition"):
            Path(f"study/{person}").mkdir(parents=True, exist_ok=True)
            cell.to_csv(f"study/{person}/{condition}.csv", index=False)
    for path, keys in [("each", ["file", "condition"]), ("study", ["folder", "file"])]:
        assert_cells(qfr.read_samples(path, subject=keys, value="rt", covariates="age"), keys)
    people = qfr.read_samples("each", value="rt", covariates="age")
    assert people.covariates["age"].to_dict() == PEOPLE["age"].to_dict()


def test_matlab_and_images(run):
    cells = np.empty(len(CELLS), object)
    cells[:] = [np.array(values) for values in CELLS.values()]
    ids, conditions = zip(*CELLS, strict=True)
    savemat("a.mat", {"rt": cells, "id": ids, "condition": np.array(conditions, object)})
    assert_cells(qfr.read_samples("a.mat", subject=KEYS), ages=False)
    Image.fromarray(np.eye(3, dtype=np.uint8)).save("scan.png")
    WIDE.assign(scan="scan.png").to_csv("scans.csv", index=False)
    printed = run("check scans.csv --subject id condition --images scan --formula condition+age --groups id")
    assert "Subjects 22: (1, 'fast')" in printed and "'age' numbers from 29 to 70" in printed


def test_keys_enter_a_formula_by_their_labels_and_in_their_order():
    coded = TRIALS.assign(condition=TRIALS["condition"].map({"slow": 1, "fast": 2}))
    pyreadstat.write_sav(coded, "a.sav", variable_value_labels={"condition": {1: "slow", 2: "fast"}})
    ordered = TRIALS.assign(condition=pd.Categorical(TRIALS["condition"], ["slow", "fast"]))
    for samples in (qfr.read_samples("a.sav", **LONG), qfr.Samples.from_long(ordered, **LONG)):
        assert samples.covariates["condition"].cat.categories.tolist() == ["slow", "fast"]
    Path("a.csv").write_text("id;dose;rt\n" + "".join(f"1.1;0,5;{n}\n1.10;2;{n}\nNA;2;{n}\n" for n in (1, 2)))
    table = qfr.read_samples("a.csv", subject=["id", "dose"], value="rt").covariates
    assert table.to_dict("list") == {"id": ["1.1", "1.10", "NA"], "dose": [0.5, 2, 2]}


def test_every_way_to_give_covariates_gives_the_fit_of_a_table_made_by_hand(trials):
    names = [f"{person:02} {condition}" for person, condition in CELLS]
    table = pd.DataFrame(list(CELLS), names, KEYS).join(PEOPLE, on="id")
    options = {"groups": "id", **QUICK}
    by_hand = qfr.fit(
        "condition + age",
        qfr.Samples.from_arrays(dict(zip(names, CELLS.values(), strict=True))),
        table,
        **options,
    )
    TRIALS.to_csv("a.csv", index=False)
    with pytest.warns(qfr.QuantletWarning, match="vary within a subject: 'trial', 'rt'"):
        from_same_file = qfr.read_covariates("a.csv", subject=KEYS)
    for samples, covariates in [
        (trials, PEOPLE[::-1]),
        (trials, PEOPLE.rename(index=str).rename_axis("ID")),
        (trials, table.set_index(["condition", "id"])),
        (trials, table.set_index(KEYS, drop=False).rename_axis([None, None])),
        (trials, from_same_file),
        (qfr.read_samples("a.csv", **LONG, covariates=["age"]), None),
    ]:
        fit = qfr.fit("condition + age", samples, covariates, **options)
        for term in ("condition", "age"):
            pd.testing.assert_frame_equal(fit.effect(term), by_hand.effect(term))


def test_a_key_can_be_the_order_and_cross_validation_needs_no_table(trials):
    with_age = qfr.Samples.from_long(TRIALS, subject="id", value="rt", covariates="age")
    assert qfr.fit("age", with_age, order="id", **QUICK).options["order"] == "id"
    errors = qfr.cross_validate(["1", "condition"], trials, groups="id", **QUICK)["error"]
    assert errors["condition"] < errors["1"]


def test_a_join_by_some_keys_names_who_is_left_out(trials):
    people = PEOPLE.rename(index={11: 12})
    with pytest.raises(ValueError, match=r"no row .*\(11, 'fast'\), \(11, 'slow'\).*no measurements .*: 12"):
        qfr.fit("age", trials, people, groups="id")
    fit = qfr.fit("age", trials, people, groups="id", missing="drop", **QUICK)
    assert fit.excluded.index.tolist() == [(11, "fast"), (11, "slow"), 12]
    fit.save("a.qfr")
    assert qfr.load("a.qfr").excluded.to_dict() == fit.excluded.to_dict()
    short = TRIALS[(TRIALS["id"] != 3) | (TRIALS["trial"] == 0)]
    with pytest.warns(qfr.QuantletWarning, match="Left out 2"):
        fewer = qfr.Samples.from_long(short, **LONG, min_values=2)
    assert len(qfr.fit("age", fewer, PEOPLE, groups="id", **QUICK).excluded) == 2


@pytest.mark.parametrize(
    ("formula", "table", "words"),
    [
        ("age", None, "covariates="),
        ("age", PEOPLE.reset_index(), r"set_index\('id'\)"),
        ("age", PEOPLE.rename_axis("block"), r"keys are 'id', 'condition'.*is 'block'.*rename_axis\('id'\)"),
        ("age", PEOPLE.rename(index="{:02}".format), "Leading zeros"),
        ("condition", PEOPLE.assign(condition="slow"), "'condition' is in both.*11 subjects"),
    ],
)
def test_doubtful_joins_are_refused(trials, formula, table, words):
    with pytest.raises(ValueError, match=words):
        qfr.fit(formula, trials, table, missing="drop")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"covariates": ["trial"]}, r"'trial' varies within \d+ samples?.*\(\d+, '\w+'\).*in rows"),
        ({"covariates": ["Aeg"]}, "covariates='Aeg' is not a column"),
        ({"subject": ["id", "id"]}, "twice"),
        ({"subject": []}, "empty list"),
        ({"subject": ["id", "rt"]}, "subject and value name the same column"),
        ({"subject": ["id", "gap"]}, r"Row \d+ of .* has no id in column 'gap'"),
    ],
)
def test_bad_columns_are_refused_by_every_route(change, words):
    table = TRIALS.assign(gap=TRIALS["condition"].mask(TRIALS.index == 5))
    table.to_csv("a.csv", index=False)
    for read, source in [
        (qfr.read_samples, "a.csv"),
        (qfr.Samples.from_long, table),
        (qfr.Samples.from_long, dd.from_pandas(table, npartitions=2)),
    ]:
        with pytest.raises(ValueError, match=words):
            read(source, **LONG | change)


@pytest.mark.parametrize("basis", ["quantlets", "pca"])
def test_keys_survive_selecting_saving_and_exporting(trials, basis):
    assert trials.select([(2, "slow"), (1, "fast")]).covariates["id"].tolist() == [2, 1]
    with pytest.raises(KeyError, match="Not among"):
        trials.values(2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*concordance")  # eight values a sample make rough curves
        fit = qfr.fit("condition", trials, groups="id", **QUICK | {"basis": basis})
    fit.save("a.qfr")
    loaded = qfr.load("a.qfr")
    pd.testing.assert_frame_equal(loaded.influence(), fit.influence())
    assert loaded.basis.subject_concordance_.index.equals(trials.subjects)
    assert loaded.residuals([(2, "slow")]).index.tolist() == [(2, "slow")]
    with pytest.warns(qfr.QuantletWarning, match="covers only the 11th to the 89th"):
        loaded.to_csv("tables")
    assert list(pd.read_csv("tables/influence.csv"))[:3] == [*KEYS, "n_values"]
    assert loaded.to_arviz()["posterior"]["effect"].sizes["term"] == 2


def test_the_command_needs_no_table_of_covariates(run, trials):
    TRIALS.to_csv("a.csv", index=False)
    TRIALS.drop(columns="age").to_csv("b.csv", index=False)
    PEOPLE.rename_axis("person").to_csv("people.csv")
    WIDE.to_csv("wide.csv", index=False)
    expected = qfr.fit("condition + age", trials, PEOPLE, groups="id", **QUICK).effect("age")
    model = "--formula condition+age --groups id"
    for line in [
        "a.csv --subject id condition --value rt",
        "--value rt --subject id --subject condition a.csv",
        "b.csv --subject id condition --value rt --covariates people.csv",
        "b.csv --subject condition id --value rt --covariates people.csv --covariate-subject person",
        "b.csv --subject id condition --value rt --covariates wide.csv",
        "wide.csv --subject id condition --columns t0 t1 t2 t3 t4 t5 t6 t7",
    ]:
        assert "Groups 11 of id" in run(f"check {line} {model}")
        run(f"fit {line} {model} --basis gaussian --draws 200 --force")
        found = qfr.load("results/fit.qfr").effect("age")
        np.testing.assert_allclose(found["mean"], expected["mean"], atol=0.005)
    assert "--covariates" in run(f"check b.csv --subject id condition --value rt {model}", 1)
    assert "--columns" in run(f"check wide.csv --subject id condition {model}", 1)


def test_keys_work_in_pandas_and_in_a_plot(trials):
    table = trials.covariates.join(PEOPLE, on="id")
    assert table.groupby("condition")["age"].sum().tolist() == [PEOPLE["age"].sum()] * 2
    assert len(qfr.fit("age", trials, table, groups="id", **QUICK).covariates) == 22
    older = PEOPLE["age"] > 50
    axes = [Figure().gca() for _ in range(2)]
    for by, ax in zip([older, table["age"] > 50], axes, strict=True):
        qfr.plots.quantile_functions(trials, by=by, ax=ax)
    np.testing.assert_array_equal(*(ax.collections[0].get_colors() for ax in axes))


def test_a_note_in_a_key_column_is_no_sample():
    Path("a.csv").write_text(TRIALS.to_csv(index=False) + "end of export,,,,\n")
    assert_cells(qfr.read_samples("a.csv", **LONG), ages=False)


def test_samples_of_one_person_are_not_silently_taken_as_independent(trials):
    with pytest.warns(qfr.QuantletWarning, match="same 'id'.*groups='id'"):
        fit = qfr.fit("condition", trials, **QUICK)
    assert "groups='id'" in " ".join(fit.summary().attrs["notes"])
    assert fit.covariates.groupby("condition").size().tolist() == [11, 11]
    qfr.fit("condition + (1 | id)", trials, **QUICK)
    qfr.fit("condition + C(id)", trials, **QUICK)
