"""A file gives the same samples, or the same error, however large it is and whichever way it is read."""

import gzip
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.files import grid, large, opening, parquet, textfile

LONG = {"subject": "id", "value": "gl"}
IDS = {"007": ["007", '="007"', "\ufeff007", "007\u200b"], "7": ["7", "7.0", " 7"], "NA": ["NA"], "é": ["é"]}
FAULTS = ["Low", "+-1", "1_000", "inf", "1.2.3", "no id", "extra cell", "open quote", "other mark"]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            samples = qfr.read_samples(path, **LONG | options)
        except ValueError as error:
            return str(error)
    values = {key: samples.values(key).tolist() for key in samples.subjects}
    return values, samples.n_missing.sum(), [str(warning.message) for warning in caught]


@pytest.fixture
def both_routes(monkeypatch):
    """Read as a small file, and as a large one: in many blocks, split by Arrow, and sorted on disk."""
    blocks, split = Counter(), opening.split_plain_block

    def counted_split(*arguments):
        table = split(*arguments)
        blocks["declined" if table is None else "split"] += 1
        return table

    def read(path, **options):
        small = outcome(path, **options, out_of_core=False)
        with monkeypatch.context() as patch:
            patch.setattr(opening, "split_plain_block", counted_split)
            sizes = {textfile: {"FIRST_BLOCK": 50, "BLOCK": 900}, large: {"_DEALT_ROWS": 40, "_N_PARTS": 3}}
            for module, own in (sizes | {grid: {"BATCH_CELLS": 1}, parquet: {"BATCH_CELLS": 3}}).items():
                for name, size in own.items():
                    patch.setattr(module, name, size)
            assert outcome(path, **options, out_of_core=True) == small
        return small

    read.blocks = blocks
    return read


def random_table(rng):
    """Give a file's bytes, the values in it by id, the number missing, and whether it has a fault."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator, mark, quote_all, rare = pick(*",;\t|"), pick(*".,"), rng.random() < 0.3, pick(0, 0.01, 0.2)
    order, closing, n_whole = rng.permutation(3), pick("", "", separator), pick(0, 150)

    def line(*cells):
        cells = [cells[at] for at in order]
        needs = [quote_all or any(sign in cell for sign in separator + '"\n') for cell in cells]
        quoted = ['"' + cell.replace('"', '""') + '"' for cell in cells]
        return separator.join(q if need else cell for cell, q, need in zip(cells, quoted, needs, strict=True))

    header = line("ID", "gl ", "note") + closing
    lines, truth, n_missing = [*pick([], ["Study export", ""]), header], {key: [] for key in IDS}, 0
    fault, faulty_row = pick(None, None, pick(*FAULTS)), rng.integers(160, 200)
    for row in range(200):
        key, number = pick(*IDS), round(rng.normal(900, 900), 0 if row < n_whole else 2)
        text, name, note = f"{number:.{0 if row < n_whole else 2}f}", key, "ok"
        if rng.random() < rare:
            name, note = pick(*IDS[key]), pick("", "a, b; c", 'a "b"', "two\nlines")
            text = pick(f"{number:,.2f}", f"{number:.8e}", f" {text} ", text.replace("-", "−"))
        text = text.translate(str.maketrans(".,", ",.")) if mark == "," else text
        if rng.random() < rare:
            text, number = pick(("", None), ("n/a", None), (f"-99{mark}9", None), ("HIGH", 4000))
        if rng.random() < rare / 4:
            lines.append(pick("", separator * 2, header))
        n_missing += number is None
        truth[key] += [] if number is None else [number]
        lines.append(line(name, text, note) + closing)
        if fault and row == faulty_row:
            special = {
                "no id": line("", "1", note),
                "extra cell": line(key, "1", note) + f"{separator}9",
                "open quote": line(key, "1", note) + f'{separator}"',
                "other mark": line(key, "1.5" if mark == "," else "1,5", note),
            }
            lines.append(special.get(fault, line(key, fault, note)))
    end = pick("\n", "\n", "\r\n", "\r")
    content = (end.join(lines) + pick("", end)).encode(pick("utf-8", "utf-8-sig", "utf-16"))
    return pick(bytes, gzip.compress)(content), {key: sorted(truth[key]) for key in truth}, n_missing, fault


def test_tables_in_many_dialects_give_the_truth_or_one_error(both_routes, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "data.csv"
    for _ in range(150):
        content, truth, n_missing, fault = random_table(rng)
        path.write_bytes(content)
        result = both_routes(path, replace={"High": 4000, -99.9: None})
        assert result.startswith("Row ") if fault else result[:2] == (truth, n_missing), (fault, result)
    assert min(both_routes.blocks["split"], both_routes.blocks["declined"]) > 50


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (["a;-99,9", "a;2,5"], {"replace": {"-99,9": None}}, [1, 2.5]),
        (["a;1.500"], {}, "Row 302 .* could be 1.5 or 1500"),
        (["a;1.500", *["a;1"] * 300, "a;2,5"], {}, [1, 2.5, 1500]),
        (["a;2,5"], {}, [1, 2.5]),
        (["a;2", "Mean;1", "SD;0"], {}, [1, 2]),
    ],
)
def test_what_comes_late_in_a_file(both_routes, tmp_path, rows, options, expected):
    (path := tmp_path / "data.csv").write_text("\n".join(["id;gl", *["a;1"] * 300, *rows]))
    result = both_routes(path, **options)
    if isinstance(expected, str):
        assert pd.Series([result]).str.match(expected).item()
    else:
        assert sorted(set(result[0]["a"])) == expected


@pytest.mark.parametrize("damage", ["cut", "changed"])
def test_a_damaged_gzip_is_refused(both_routes, tmp_path, damage):
    rows = "".join(f"a,{number}\n" for number in range(200_000))
    packed = gzip.compress(f"id,gl\n{rows}".encode(), compresslevel=0)
    packed = packed[: len(packed) * 4 // 5] if damage == "cut" else packed.replace(b"a,190001", b"a,990001")
    (path := tmp_path / "data.csv.gz").write_bytes(packed)
    for options in ({}, {"encoding": "utf-8"}):  # with which only the read itself meets the end
        for out_of_core in (False, True):
            assert "damaged or cut short" in outcome(path, **options, out_of_core=out_of_core)


def test_parquet_zones_durations_and_single_precision(both_routes, tmp_path):
    days = pd.date_range("2031-05-01", periods=2, tz="Asia/Tokyo").repeat(3)
    table, path = pd.DataFrame({"id": days, "gl": np.float32([1, 2, -99.9] * 2)}), tmp_path / "a.parquet"
    table.to_parquet(path)
    expected = {"2031-05-01 00:00:00+09:00": [1, 2], "2031-05-02 00:00:00+09:00": [1, 2]}
    assert both_routes(path, replace={-99.9: None}) == (expected, 2, [])
    table.assign(gl=pd.to_timedelta(range(6), unit="s")).to_parquet(path)
    assert "holds a Timedelta, not a number" in both_routes(path)
