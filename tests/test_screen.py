"""`screen` is the test of `fit` on many measures, with borrowed variances and a false discovery rate."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.signal import lfilter

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.data.ladder import shared_grid
from quantletqfr.data.sizes import size_bias
from quantletqfr.errors import InputError
from quantletqfr.inference.omnibus import bins_of, looks_of
from quantletqfr.screening.looks import cautious_prior, ends_of, sampling_variances
from quantletqfr.screening.sizes import Grid, size_biases
from quantletqfr.screening.steps import kept_shares, learn_prior, q_values

QUICK = {"basis": "gaussian", "draws": 100, "random_state": 0}


def study(sizes, measures=4, seed=0):
    """Give cells of skewed measures whose subjects and pairs differ by various amounts, and the subjects."""
    rng = np.random.default_rng(seed)
    count = len(sizes)
    people = pd.DataFrame(
        {
            "arm": np.resize(["a", "b"], count),
            "site": np.resize(["x", "y", "z"], count),
            "age": rng.normal(50, 10, count),
            "pair": np.arange(count) // 2,
            "weight": rng.uniform(1, 3, count),
            "day": np.arange(count),
            "east": np.cos(np.arange(count)) * np.arange(count),
            "north": np.sin(np.arange(count)) * np.arange(count),
        }
    ).rename_axis("id")
    ids = np.repeat(people.index, sizes)
    levels = rng.normal(size=(count, measures)) + rng.normal(size=(count, measures))[people["pair"]]
    values = rng.gamma(3, size=(len(ids), measures)) + (levels * rng.uniform(0, 0.4, measures))[ids]
    return pd.DataFrame(values).add_prefix("m").assign(id=ids), people


def screened(formula, cells, people, by=None, **options):
    return qfr.screen(formula, qfr.Measures.from_long(cells, subject="id", by=by), people, **options)


def fitted_p(formula, cells, name, people, **options):
    samples = qfr.Samples.from_long(cells, subject="id", value=name)
    return qfr.fit(formula, samples, people, **QUICK, **options).summary(permutations=0)["omnibus_p"]


UNEQUAL = [20, 100, 20, 100, 35, 100, 20, 60, 35, 150, 8, 100]


@pytest.mark.filterwarnings("ignore:.*times")
@pytest.mark.parametrize(
    ("formula", "sizes", "options"),
    [
        ("arm", [40] * 6, {}),
        ("arm + age + site", UNEQUAL, {}),
        ("arm", UNEQUAL, {"groups": "pair"}),
        ("arm + (1 | pair)", [30] * 8, {}),
        ("arm", UNEQUAL, {"sampling_weights": "weight"}),
        ("age", UNEQUAL, {"order": "day"}),
        ("arm + (1 | pair) + (1 | site)", UNEQUAL, {}),
        ("arm + (1 | pair) + (1 | site)", [30] * 24, {}),
        ("arm + age", UNEQUAL * 3, {"coordinates": ["east", "north"]}),
        ("arm", [9000, 8500, 3000, 2000, 8300, 1500], {}),
    ],
)
def test_without_borrowing_each_p_value_is_that_of_fit(formula, sizes, options):
    cells, people = study(sizes, measures=5)
    cells["m3"] = np.random.default_rng(1).poisson(0.8, len(cells))
    cells["m4"] = lfilter([1], [1, -0.9], cells["m4"] - 3)  # its rows follow one another
    result = screened(formula, cells, people, borrow=False, **options)
    for name in cells.columns[:-1]:
        for term, wanted in fitted_p(formula, cells, name, people, **options).items():
            assert result.summary(term).loc[name, "omnibus_p"] == pytest.approx(wanted, rel=1e-6)


def test_each_type_and_each_pattern_of_missing_values_is_tested_on_its_own_subjects():
    cells, people = study([80] * 10)
    cells["type"] = np.resize(["B", "T"], len(cells))
    cells = cells[(cells["id"] != 3) | (cells["type"] == "T")].copy()
    cells.loc[cells["id"] == 4, "m1"] = np.nan
    cells.loc[cells.index[::7], "m2"] = np.nan
    result = screened("arm", cells, people, by="type", borrow=False)
    table = result.summary()
    assert table.index.names == ["type", "measure"]
    assert table["subjects"][[("T", "m0"), ("B", "m0"), ("B", "m1")]].tolist() == [10, 9, 8]
    assert result.excluded.to_dict() == {3: "fewer than 2 values in B"}
    for name in ["m0", "m1", "m2"]:
        own = cells[cells["type"] == "B"].dropna(subset=name)
        wanted = fitted_p("arm", own, name, people, missing="drop").item()
        assert table.loc[("B", name), "omnibus_p"] == pytest.approx(wanted, rel=1e-6)
        whole = result.fit(("B", name), **QUICK).summary(permutations=0)
        assert whole["omnibus_p"].item() == pytest.approx(wanted, rel=1e-9)
    with pytest.raises(InputError, match="Name a level too"):
        result.fit("m0")


def test_the_size_correction_of_many_measures_is_that_of_each():
    cells, _ = study(UNEQUAL)
    each = [qfr.Samples.from_long(cells, subject="id", value=name) for name in cells.columns[:-1]]
    grid = Grid(shared_grid(each[0]))
    found = size_biases([np.array([one.values(at) for one in each]) for at in range(len(UNEQUAL))], grid)
    for measure, samples in enumerate(each):
        wanted = size_bias(samples, grid.p)
        steps = len(wanted.steps)
        np.testing.assert_allclose(found.loads[measure, :, :steps], wanted.loads, atol=1e-10)
        np.testing.assert_allclose(found.steps[measure, :steps], wanted.steps, atol=1e-10)
        parts = found.parts[measure, wanted.donors, :steps]
        np.testing.assert_allclose(parts, grid.bins.averages(wanted.parts), atol=1e-10)


def test_q_values_are_scipys_and_leave_out_the_untested():
    p = np.random.default_rng(0).random(50) ** 3
    found = q_values(np.r_[np.nan, p])
    np.testing.assert_allclose(found, np.r_[np.nan, stats.false_discovery_control(p)])


def test_a_prior_is_recovered_from_the_variances_that_it_gave():
    ratios = 3 * stats.f.rvs(4, 6, size=1_000_000, random_state=0)
    assert learn_prior(ratios, np.full(len(ratios), 4.0), 10) == pytest.approx((3, 6), rel=0.06)


def test_the_sampling_variances_of_a_normal_measure_are_those_of_its_mean_and_sd():
    p = np.linspace(0.001, 0.999, 1024)
    bins = bins_of(p)
    average = bins.averages(2 * stats.norm.ppf(p))[None]
    found = sampling_variances(average, looks_of(average, bins.p, bins.widths), bins.widths)
    assert found[0, :2] == pytest.approx([4, 2], rel=0.1)


def test_borrowing_needs_ten_measures_and_ignores_their_units():
    cells, people = study([60] * 6, measures=20)
    borrowed = screened("arm", cells, people).summary()["omnibus_p"]
    alone = screened("arm", cells, people, borrow=False).summary()["omnibus_p"]
    assert not np.allclose(borrowed.sort_index(), alone.sort_index(), rtol=0.01)
    few = screened("arm", cells.iloc[:, -10:], people).summary()["omnibus_p"]
    np.testing.assert_allclose(few, alone[few.index])
    cells.iloc[:, :20] = (cells.iloc[:, :20] + 5) * np.logspace(-8, 8, 20)
    rescaled = screened("arm", cells, people).summary()["omnibus_p"]
    np.testing.assert_allclose(rescaled[borrowed.index], borrowed, rtol=1e-6)


def test_less_is_borrowed_where_subjects_differ_much_or_measures_are_few():
    ratios = stats.chi2.rvs(4, size=5000, random_state=0) / 4
    degrees = np.full(len(ratios), 4.0)
    assert cautious_prior(ratios, degrees, 5000).degrees == pytest.approx(10)
    assert cautious_prior(100 * ratios, degrees, 5000).degrees == pytest.approx(4, abs=0.1)
    assert cautious_prior(ratios, degrees, 12).degrees == pytest.approx(6)


def test_three_against_three_finds_and_names_changes_and_keeps_the_level():
    cells, people = study([200] * 6, measures=600)
    treated = cells["id"] % 2 == 1
    cells.loc[treated, "m0":"m29"] -= 3
    cells.loc[treated, "m30":"m59"] = 3 + 2 * (cells.loc[treated, "m30":"m59"] - 3)
    table = screened("arm", cells, people).summary().loc[cells.columns[:-1]]
    assert (table["q_value"][:60] < 0.05).mean() > 0.9
    assert (table["omnibus_p"][60:] < 0.05).mean() < 0.075
    words = table["aspect"] + " " + table["direction"]
    assert (words[:30] == "level down").mean() > 0.9 and (words[30:60] == "spread up").mean() > 0.9
    assert table["change"][:30].median() == pytest.approx(-3, rel=0.1)
    assert table["change"][30:60].median() == pytest.approx(np.sqrt(3), rel=0.15)


def test_a_change_in_the_share_of_zeros_is_named_and_sized():
    cells, people = study([300] * 8, measures=12)
    chance = np.where(cells["id"] % 2, 0.5, 0.2)
    rng = np.random.default_rng(0)
    cells["m0"] = (rng.random(len(cells)) > chance) * rng.gamma(0.5, size=len(cells)) / (1 - chance)
    top = screened("arm", cells, people).summary().iloc[0]
    assert (top.name, top["aspect"], top["direction"]) == ("m0", "zeros", "up")
    assert top["change"] == pytest.approx(0.3, abs=0.06)


def test_a_rare_state_of_the_cells_is_found_at_either_end():
    cells, people = study([300] * 6, measures=200)
    is_rare = (cells["id"] % 2 == 1) & (np.random.default_rng(1).random(len(cells)) < 0.04)
    cells.loc[is_rare, "m0":"m19"] += 12
    cells.loc[is_rare, "m20":"m39"] -= 7
    q = screened("arm", cells, people).summary()["q_value"][cells.columns[:-1]]
    assert (q[:20] < 0.05).mean() > 0.8 and (q[20:40] < 0.05).mean() > 0.8


def test_the_ends_are_the_expected_extremes_of_thirty_values():
    bins = bins_of(np.linspace(0.0005, 0.9995, 2000))
    assert bins.p @ ends_of(bins.p, bins.widths) == pytest.approx([1 / 31, 30 / 31], abs=0.002)


def test_a_measure_that_cannot_be_tested_is_listed_with_its_reason():
    cells, people = study([200] * 8, measures=2)
    cells = cells.assign(
        flat=7.0,
        label=cells["id"] * 1.0,
        rare=1.0 * (cells.index < 20),
        same=np.resize([0.0, 1, 2, 3], len(cells)),
        empty=np.nan,
        one_arm=cells["m0"].where(cells["id"] % 2 == 0),
    )
    table = screened("arm", cells, people).summary()
    assert table["reason"].str.split("[:.]").str[0].to_dict() == {
        "m0": "",
        "m1": "",
        "flat": "constant",
        "label": "constant within each subject",
        "rare": "too sparse",
        "same": "the same in every subject",
        "empty": "too few subjects with values",
        "one_arm": "too few subjects with values",
    }
    assert table["q_value"].count() == 2
    with pytest.warns(qfr.QuantletWarning, match="No measure could be tested for 'arm': constant"):
        screened("arm", cells[["id", "flat"]], people)


def sequenced(genes=200, seed=0):
    """Give counts in which the second arm has 60% of the depth, and nothing else differs."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(12), 100)
    depth = rng.lognormal(0, 0.3, len(ids)) * np.where(ids % 2, 0.6, 1)
    counts = rng.poisson(np.outer(depth, rng.lognormal(0, 0.7, genes)))
    return counts, pd.DataFrame({"id": ids, "arm": ids % 2}, index=np.arange(len(ids)).astype(str))


def test_thinning_gives_all_samples_the_depths_of_the_shallowest():
    depths = [np.array([10.0, 30, 20]), np.array([60.0, 40, 5])]
    kept = [depth * share for depth, share in zip(depths, kept_shares(depths, depths), strict=True)]
    np.testing.assert_allclose(kept, [[5, 30, 20], [30, 20, 5]])


def test_unequal_depth_is_thinned_away_whether_the_counts_are_dense_or_sparse():
    counts, obs = sequenced()
    counts[obs["arm"] == 1, :10] *= 8  # which raises these cells' totals too
    tables = []
    for matrix in (counts, sparse.csr_matrix(counts), sparse.csc_matrix(counts.astype(np.float32))):
        adata = SimpleNamespace(obs=obs, layers={"counts": matrix}, var_names=pd.RangeIndex(200).astype(str))
        measures = qfr.Measures.from_anndata(adata, subject="id", covariates="arm", layer="counts")
        result = qfr.screen("arm", measures, borrow=False, random_state=0)
        tables.append(result.summary())
        pd.testing.assert_frame_equal(tables[-1], tables[0])
    assert sparse.issparse(measures._cells.matrix) and "thinned" in repr(result)
    found = tables[0].index[tables[0]["q_value"] < 0.05].astype(int)
    assert set(range(10)) <= set(found) and len(found) <= 12
    whole = result.fit("20", **QUICK).summary(permutations=0)
    assert whole["omnibus_p"].item() == pytest.approx(tables[0].loc["20", "omnibus_p"], rel=1e-6)


def test_normalised_counts_of_unequal_depth_are_refused_with_the_cure():
    counts, obs = sequenced()
    logs = pd.DataFrame(np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True)), obs.index).join(obs)
    logs["coin"] = logs["id"] < 6
    roles = {"subject": "id", "covariates": ["arm", "coin"]}
    with pytest.raises(InputError, match=r"unequal sequencing depth.*raw counts"):
        qfr.screen("arm", qfr.Measures.from_long(logs, **roles))
    assert len(qfr.screen("coin", qfr.Measures.from_long(logs, **roles)).summary()) == 200
    forced = qfr.screen("arm", qfr.Measures.from_long(logs, **roles, depth=False)).summary()
    assert (forced["q_value"] < 0.05).mean() > 0.5


def normalised(depths, types=1):
    """Give logged, scaled counts of 60 genes. Each subject has its own depth, in each type of cell."""
    rng = np.random.default_rng(0)
    depths = np.reshape(depths, (types, -1))
    rows = np.repeat(np.arange(depths.size), 200 // types)
    counts = rng.poisson(np.outer(depths.ravel()[rows], rng.lognormal(-0.5, 0.5, 60)))
    logs = pd.DataFrame(np.log1p(1e4 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)))
    kind, ids = np.divmod(rows, depths.shape[1])
    cells = logs.assign(id=ids, arm=ids % 2, type=kind, donor=ids // 6 * 2 + ids % 2)
    return qfr.Measures.from_long(cells, subject="id", covariates=["arm", "donor"], by="type")


@pytest.mark.filterwarnings("error")
def test_depths_that_differ_by_chance_are_not_refused():
    depths = np.random.default_rng(0).lognormal(0, 0.3, (20, 8))
    depths[0] = [1, 0.7, 1.2, 0.6, 0.85, 0.75, 1.1, 0.55]  # p = 0.004, as one type in 20 will often have
    assert len(qfr.screen("arm", normalised(depths, types=20)).summary()) == 20 * 60


@pytest.mark.filterwarnings("error")
def test_repeated_samples_of_a_few_donors_do_not_prove_unequal_depth():
    measures = normalised(np.repeat([[1, 0.6], [0.7, 0.5]], 3, axis=0))
    assert len(qfr.screen("arm", measures, groups="donor").summary()) == 60


def test_a_gap_in_depth_that_a_small_study_cannot_prove_gets_a_warning():
    with pytest.warns(qfr.QuantletWarning, match=r"depth may explain the discoveries.*raw counts"):
        qfr.screen("arm", normalised([1, 0.6, 1.15, 0.5, 0.9, 0.65]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"columns": ["m0", "M1"]}, "Did you mean 'm1'"),
        ({}, {"columns": ["m0", "m0"]}, "Several measures"),
        ({}, {"columns": ["m0", "id"]}, "one role"),
        ({}, {"columns": []}, "no measures"),
        ({}, {"by": ["m0", "m1"]}, "one column"),
        ({}, {"covariates": "m0"}, "varies within"),
        ({}, {"depth": True}, "raw counts"),
        ({"note": "fine"}, {}, "If it is no measure"),
        ({"m0": np.inf}, {}, "infinite"),
    ],
)
def test_a_bad_table_is_refused(change, options, message):
    cells, _ = study([5] * 4)
    with pytest.raises(InputError, match=message):
        qfr.Measures.from_long(cells.assign(**change), subject="id", **options)


def test_samples_of_several_keys_need_no_table():
    cells, people = study([30] * 8)
    wanted = screened("arm", cells, people, groups="pair").summary()
    cells = cells.join(people[["pair", "arm"]], on="id").drop(columns="id")
    result = qfr.screen("arm", qfr.Measures.from_long(cells, subject=["pair", "arm"]), groups="pair")
    pd.testing.assert_frame_equal(result.summary(), wanted)
    whole = result.fit("m1", **QUICK).summary(permutations=0)
    assert whole["omnibus_p"].item() == pytest.approx(wanted.loc["m1", "omnibus_p"])


def test_the_files_hold_every_measure_and_keep_its_name_as_text(tmp_path):
    cells, people = study([40] * 12)
    cells = cells.rename(columns={"m0": "=1+1", "m1": "<script>$x^$"}).assign(flat=0)
    result = screened("site + bs(age, df=3)", cells, people)
    result.to_csv(tmp_path / "screen.csv")
    written = pd.read_csv(tmp_path / "screen.csv").query("term == 'site'")
    assert set(written["measure"]) == {"'=1+1", "<script>$x^$", "m2", "m3", "flat"}
    np.testing.assert_allclose(written["q_value"], result.summary("site")["q_value"])
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page and "constant" in page
    assert page.count("<img") == 2
    with pytest.raises(FileExistsError):
        result.to_csv(tmp_path / "screen.csv")
    with pytest.raises(InputError, match="Name one"):
        result.summary()


def test_the_command_gives_the_library_s_table_from_a_european_file(tmp_path, capsys):
    cells, people = study([40] * 8)
    cells["type"] = np.resize(["B", "T"], len(cells))
    wanted = screened("arm + age", cells, people, by="type", groups="pair").summary("arm")
    cells = cells.join(people["arm"], on="id").assign(barcode="ACGT")
    cells.to_csv(tmp_path / "cells.csv", sep=";", decimal=",", index=False)
    people.drop(columns="arm").to_csv(tmp_path / "people.csv")
    command = ["screen", str(tmp_path / "cells.csv"), "--subject", "id", "--by", "type", "--groups", "pair"]
    command += [
        "--covariates",
        str(tmp_path / "people.csv"),
        "--formula",
        "arm + age",
        "--out",
        str(tmp_path),
    ]
    assert main(command) == 0
    assert "'barcode'" in capsys.readouterr().err
    written = pd.read_csv(tmp_path / "screen.csv", index_col=["type", "measure"])
    np.testing.assert_allclose(written["q_value"][:8][wanted.index], wanted["q_value"], rtol=1e-6)
    assert main(command) == 1
    assert "--force" in capsys.readouterr().err


def test_anndata_gives_what_a_table_gives():
    anndata = pytest.importorskip("anndata", reason="`make test-install` runs this")
    counts, obs = sequenced(genes=60)
    adata = anndata.AnnData(sparse.csr_matrix(counts), obs=obs.astype({"id": "category"}))
    kept = obs["id"] < 10
    table = pd.DataFrame(counts, obs.index, adata.var_names).join(obs)[kept]
    roles = {"subject": "id", "covariates": "arm"}
    both = [qfr.Measures.from_anndata(adata[kept], **roles), qfr.Measures.from_long(table, **roles)]
    pd.testing.assert_frame_equal(*(qfr.screen("arm", each, random_state=0).summary() for each in both))


def test_the_command_reads_an_anndata_file(tmp_path, capsys):
    anndata = pytest.importorskip("anndata", reason="`make test-install` runs this")
    counts, obs = sequenced(genes=60)
    adata = anndata.AnnData(sparse.csr_matrix(np.log1p(counts)), obs=obs.assign(total=counts.sum(axis=1)))
    adata.layers["counts"] = sparse.csr_matrix(counts)
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "cells.h5ad")
    command = ["screen", str(tmp_path / "cells.h5ad"), "--subject", "id", "--formula", "arm"]
    command += ["--out", str(tmp_path)]
    assert main(command) == 1
    assert "--no-depth" in capsys.readouterr().err
    assert main([*command, "--layer", "counts", "--depth", "total"]) == 0
    assert (pd.read_csv(tmp_path / "screen.csv")["q_value"] < 0.05).sum() <= 1
