"""Every reference comes from docs/references.bib, and the paper's two versions are not mixed up."""

import re
from pathlib import Path

import nbformat
import pytest
import yaml
from references import BIBLIOGRAPHY, read_entries, with_references, written

from quantletqfr.reporting.methods import CITATIONS

ROOT = Path(__file__).parents[1]
ENTRIES = read_entries()


def test_every_entry_is_read_and_written_without_tex():
    assert len(ENTRIES) == len(re.findall(r"^@", BIBLIOGRAPHY.read_text(encoding="utf-8"), re.M))
    assert [key for key, entry in ENTRIES.items() if re.search(r"[\\{}$]", written(entry))] == []
    assert written(ENTRIES["lazarus2018"]) == (
        "Lazarus, E., Lewis, D. J., Stock, J. H. and Watson, M. W. (2018). HAR inference: recommendations "
        "for practice. *Journal of Business & Economic Statistics* 36, 541–559."
    )


def test_a_key_is_written_out_and_a_stale_entry_is_renewed():
    cited = '- <span data-cite="kish1965">Kish, L. (1965). *Survey Sampling*. Wiley.</span> On weights.'
    assert with_references("- @kish1965 On weights.") == cited
    assert with_references(cited.replace("Wiley", "Springer")) == cited
    with pytest.raises(ValueError, match="no entry 'kish1966'"):
        with_references("- @kish1966")


def test_written_references_are_up_to_date():
    texts = {"references.md": (ROOT / "docs/references.md").read_text(encoding="utf-8")}
    for path in ROOT.glob("nbs/*.ipynb"):
        texts[path.name] = "\n".join(cell.source for cell in nbformat.read(path, 4).cells)
    assert [name for name, text in texts.items() if with_references(text) != text] == []


def test_the_report_and_the_citation_file_give_both_versions_of_the_paper():
    versions = [ENTRIES["yang2020"], ENTRIES["yang2017"]]
    assert list(CITATIONS) == [written(entry).replace("*", "") for entry in versions]
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["references"]
    for work, entry in zip(cited, versions, strict=True):
        authors = " and ".join(f"{each['family-names']}, {each['given-names']}" for each in work["authors"])
        assert [authors, work["title"], str(work["year"])] == [entry["author"], entry["title"], entry["year"]]


def test_the_authors_of_the_preprint_never_get_the_year_of_the_article():
    mixed = re.compile(r"Baladandayuthapani\s+and\s+Morris,?\s+\(?2020|later\s+in\s+JASA")
    paths = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("nbs/**/*.ipynb")]
    assert [path.name for path in paths if mixed.search(path.read_text(encoding="utf-8"))] == []
