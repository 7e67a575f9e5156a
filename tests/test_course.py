"""The chapters keep to the form in docs/contributing.md, and their handouts work without the solutions."""

import ast
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from solutions import CODE_MARK, FOLD_MARK, unfolded

import quantletqfr as qfr

ROOT = Path(__file__).parents[1]
write_handouts = runpy.run_path(ROOT / "scripts/handouts.py")["write_handouts"]
SAVED = {path.stem: nbformat.read(path, 4).cells for path in sorted(ROOT.glob("nbs/[0-9]*.ipynb"))}
CHAPTERS = {name: [unfolded(cell) for cell in cells] for name, cells in SAVED.items()}
HINT, ANSWER = (f"<details><summary>{word}</summary>\n\n" for word in ("Hint", "Answer"))
PARTS = {"**Exercise": "E", "# Check\n": "C", "# Your work": "W", "# Solution": "S", ANSWER: "A"}
PUBLIC = {"datasets", "quantities", "plots", "widgets", "study"}
AIDS = {"errors", "algebra", "course.checks", "course.lasso_path", "course.gibbs_sweep"}
# The tuned kernels that each chapter imports, and checks against plain code.
KERNELS = {
    "repeated_visits": {"model.sampler", "model.coefficients", "model.likelihood", "model.options"},
    "weights": {"dependence.base"},
    "robust_model": {"model.frame", "dependence.base"},
    "omnibus_test": {"inference.aspects"},
    "few_values": {"data.ladder", "data.store"},
    "dictionary": {"basis.low_rank"},
    "sparse_selection": {"basis.low_rank", "basis.cross_validation"},
    "near_lossless_search": {"basis.low_rank", "basis.cross_validation"},
    "bayesian_fit": {"model.sampler"},
    "inference": {"inference.curve_draws"},
    "moments_and_predictions": {"inference.curve_draws"},
    "reported_quantities": {"inference.distributions"},
}


def part_of(cell):
    return next((letter for start, letter in PARTS.items() if cell.source.startswith(start)), "-")


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_chapter_says_what_it_needs_and_ends_with_recap_exercises_and_references(name):
    prose = [cell.source for cell in CHAPTERS[name] if cell.cell_type == "markdown"]
    assert "**You will learn**" in prose[0] and "**You need**" in prose[0]
    assert re.findall(r"^## (.*)", "\n".join(prose), re.M)[-3:] == ["Recap", "Exercises", "References"]
    assert not re.findall(r"[Cc]hapters? \d+", "\n".join(prose)), "Link to a chapter by its title."


@pytest.mark.parametrize("name", CHAPTERS)
def test_each_exercise_has_a_hint_a_work_cell_a_solution_and_an_answer(name):
    cells = CHAPTERS[name]
    assert re.fullmatch(r"-+(EC?WSA)+-", "".join(map(part_of, cells)))
    starts = [at for at, cell in enumerate(cells) if part_of(cell) == "E"]
    for number, at in enumerate(starts, 1):
        checked = part_of(cells[at + 1]) == "C"
        task, solution, answer = cells[at].source, *cells[at + 2 + checked : at + 4 + checked]
        assert task.startswith(f"**Exercise {number}.{' Write it yourself.' * checked}**")
        assert HINT in task and task.endswith("\n\n</details>") and answer.source.endswith("\n\n</details>")
        assert not checked or "check(" in solution.source


@pytest.mark.parametrize("name", CHAPTERS)
def test_every_assertion_that_a_reader_sees_has_a_message(name):
    shown = [c.source for c in CHAPTERS[name] if c.cell_type == "code" and not c.source.startswith("#| hide")]
    nodes = [node for source in shown for node in ast.walk(ast.parse(re.sub(r"(?m)^[%!].*", "", source)))]
    assert [ast.unparse(node) for node in nodes if isinstance(node, ast.Assert) and not node.msg] == []


@pytest.mark.parametrize("name", CHAPTERS)
def test_solutions_are_folded_text_with_their_output(name):
    sources = [cell.source for cell in SAVED[name]]
    assert not any(source.startswith(CODE_MARK) for source in sources), "`make notebook` folds a solution."
    assert [source for source in sources if source.startswith(FOLD_MARK) and "```text" not in source] == []


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_check_reads_the_answer_through_the_course_s_helpers(name):
    checks = [cell.source for cell in CHAPTERS[name] if part_of(cell) == "C"]
    assert all("as_array" in source for source in checks), "Use as_array from quantletqfr.course.checks."


@pytest.mark.parametrize("name", CHAPTERS)
def test_references_are_entries_of_the_bibliography_or_pages_of_the_manual(name):
    items = re.findall(r"^- .*", CHAPTERS[name][-1].source, re.M)
    loose = [item for item in items if not item.startswith(("- <span data-cite=", "- ["))]
    assert loose == [], "Write `- @key` for an entry of docs/references.bib, and run `make notebook`."


@pytest.mark.parametrize("name", CHAPTERS)
def test_equations_are_numbered_in_order_and_only_where_the_text_refers_to_them(name):
    prose = "\n".join(cell.source for cell in CHAPTERS[name] if cell.cell_type == "markdown")
    numbers = [int(number) for number in re.findall(r"\\tag\{(\d+)\}", prose)]
    assert numbers == list(range(1, len(numbers) + 1))
    assert {int(number) for number in re.findall(r"[Ee]quation \((\d+)\)", prose)} == set(numbers)


def imported_names(cells):
    """Yield the dotted name, within the package, of everything that some cells import from it."""
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    for node in ast.walk(ast.parse(re.sub(r"(?m)^[%!].*", "", code))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [prefix + alias.name for alias in node.names]
            yield from (name.partition(".")[2] for name in names if name.startswith("quantletqfr."))


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_chapter_imports_only_public_names_what_chapters_export_and_its_kernels(name):
    sources = "\n".join(cell.source for cells in CHAPTERS.values() for cell in cells)
    exported = set(re.findall(r"^#\| default_exp (\S+)", sources, re.M))
    kernels = KERNELS.get(name.partition("_")[2], set())
    modules = PUBLIC | exported | kernels | AIDS
    allowed = {*qfr.__all__, *modules, "cli.main"}
    allowed |= {"common.Array", "common.blocks", "common.column_blocks", "data.samples.Samples"}
    imported = {each: each.rpartition(".")[0] for each in imported_names(CHAPTERS[name])}
    assert [each for each, module in imported.items() if each not in allowed and module not in modules] == []
    assert kernels <= set(imported.values()), "KERNELS lists a module that the chapter no longer imports."


def test_the_glossary_links_each_term_to_a_chapter():
    rows = re.findall(r"^\| (?!Term ).*", (ROOT / "docs/glossary.md").read_text(encoding="utf-8"), re.M)
    assert len(rows) > 40
    assert {re.match(r"\| \[.*?\]\(\.\./nbs/(\w+)\.ipynb\)", row)[1] for row in rows} <= set(CHAPTERS)


def number_of(name):
    return int(name.partition("_")[0])


def test_the_chapters_are_few_and_numbered_without_a_gap():
    assert list(map(number_of, CHAPTERS)) == list(range(1, len(CHAPTERS) + 1))
    assert len(CHAPTERS) <= 32, "Teach a new idea in the chapter where it belongs, or merge two."


@pytest.mark.parametrize("name", CHAPTERS)
def test_no_chapter_needs_a_later_one(name):
    needs = CHAPTERS[name][0].source.partition("**You need**")[2].partition("\n\n")[0]
    assert [each for each in re.findall(r"\]\((\d\w+)", needs) if number_of(each) >= number_of(name)] == []


def test_the_teacher_s_plan_sets_exercises_that_exist():
    plan = (ROOT / "docs/course/teaching.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| \[.*?/nbs/(\w+)\.ipynb\)(.*)", plan, re.M)
    assert rows
    for name, tasks in rows:
        count = sum(part_of(cell) == "E" for cell in CHAPTERS[name])
        assert max(map(int, re.findall(r"Exercise (\d+)", tasks))) <= count, name


@pytest.fixture(scope="module")
def handouts(tmp_path_factory):
    root = tmp_path_factory.mktemp("course")
    shutil.copytree(ROOT / "nbs", root / "nbs")
    write_handouts(root)
    return root / "handouts"


def test_handouts_keep_the_exercises_and_withhold_solutions_and_answers(handouts):
    for name, cells in CHAPTERS.items():
        left = "".join(map(part_of, nbformat.read(handouts / f"{name}.ipynb", 4).cells))
        assert left == re.sub("[SA]", "", "".join(map(part_of, cells)))


def test_links_in_handouts_lead_to_files_and_never_to_a_chapter_with_solutions(handouts):
    for path in handouts.iterdir():
        prose = "\n".join(c.source for c in nbformat.read(path, 4).cells if c.cell_type == "markdown")
        for link in re.findall(r"\]\((?!\w+:)([\w./-]+)[#)]", prose):
            target = ROOT / link[3:] if link.startswith("../") else handouts / link
            assert target.exists() and target.parent != ROOT / "nbs", f"{path.name} links to {link}"


def test_no_handout_uses_a_name_that_only_a_solution_defines(handouts):
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select=F821", handouts]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_solutions_pass_the_linter(tmp_path):
    for name, cells in CHAPTERS.items():
        nbformat.write(new_notebook(cells=cells), tmp_path / f"{name}.ipynb")
    rules = ["--select=F,E501", "--line-length=110"]
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", *rules, tmp_path]
    result = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stdout


def test_a_handout_runs(handouts):
    notebook = nbformat.read(next(handouts.glob("*_dictionary.ipynb")), 4)
    NotebookClient(notebook, resources={"metadata": {"path": str(handouts)}}).execute()
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")


def test_a_handout_is_remade_unless_someone_has_written_in_it(tmp_path):
    def write_chapter(title):
        cells = [new_markdown_cell(title), new_code_cell("# Your work"), new_code_cell("# Solution\n42")]
        nbformat.write(new_notebook(cells=cells), tmp_path / "nbs/a.ipynb")

    def sources():
        return [cell.source for cell in nbformat.read(path, 4).cells]

    (tmp_path / "nbs").mkdir()
    path = tmp_path / "handouts/a.ipynb"
    for title in ["# Old", "# New"]:
        write_chapter(title)
        assert write_handouts(tmp_path) == [] and sources() == [title, "# Your work"]
    path.write_text(path.read_text().replace("# Your work", "41"))
    assert write_handouts(tmp_path) == [path] and sources() == ["# New", "41"]
    assert write_handouts(tmp_path, force=True) == [] and sources() == ["# New", "# Your work"]
