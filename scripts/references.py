"""Write references from docs/references.bib. In a notebook, `- @key` stands for the entry with that key."""

import re
from pathlib import Path

BIBLIOGRAPHY = Path(__file__).resolve().parents[1] / "docs" / "references.bib"
# A list item that names an entry, before and after it has been written out.
CITED = re.compile(r'(?<=^- )(?:@(\w+)|<span data-cite="(\w+)">.*?</span>)', re.MULTILINE)
FROM_TEX = {r"$\chi^2$": "χ²", r"\&": "&", "--": "–", "{": "", "}": ""}


def read_entries() -> dict[str, dict[str, str]]:
    """Give each entry's fields as plain text, by its key. The field "kind" holds its type."""
    entries = {}
    text = BIBLIOGRAPHY.read_text(encoding="utf-8")
    for kind, key, body in re.findall(r"^@(\w+)\{(\w+),$(.*?)^\}", text, re.MULTILINE | re.DOTALL):
        fields = {"kind": kind}
        for name, value in re.findall(r"^ *(\w+) *= *\{(.*)\},?$", body, re.MULTILINE):
            for tex, plain in FROM_TEX.items():
                value = value.replace(tex, plain)
            fields[name] = value
        entries[key] = fields
    return entries


def _work(entry: dict[str, str]) -> str:
    title = entry["title"]
    if entry["kind"] == "misc":
        return f"*{title}*. arXiv:{entry['eprint']}."
    if entry["kind"] == "book":
        edition = f", {entry['edition']} edition" if "edition" in entry else ""
        return f"*{title}*{edition}. {entry['publisher']}."
    sentence = title if title.endswith("?") else f"{title}."
    if entry["kind"] == "incollection":
        place = f"{entry['series']} {entry['volume']}, {entry['pages']}"
        return f"{sentence} In *{entry['booktitle']}*, {place}. {entry['publisher']}."
    number = f"({entry['number']})" if "number" in entry else ""
    return f"{sentence} *{entry['journal']}* {entry['volume']}{number}, {entry['pages']}."


def written(entry: dict[str, str]) -> str:
    """Write an entry in Markdown."""
    *others, last = entry["author"].split(" and ")
    authors = f"{', '.join(others)} and {last}" if others else last
    doi = f" doi:{entry['doi']}." if "doi" in entry else ""
    return f"{authors} ({entry['year']}). {_work(entry)}{doi}"


def with_references(markdown: str) -> str:
    """Write out each cited entry, or bring it up to date."""
    entries = read_entries()

    def write_out(found: re.Match) -> str:
        key = found[1] or found[2]
        if key not in entries:
            raise ValueError(f"docs/references.bib has no entry {key!r}. Add it there, or mend the key.")
        return f'<span data-cite="{key}">{written(entries[key])}</span>'

    return CITED.sub(write_out, markdown)
