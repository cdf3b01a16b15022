"""Every Python block and every `$ chibhs` line of the manual runs, and every link leads somewhere."""

import re
import shlex
from itertools import pairwise
from pathlib import Path

import pytest

from chibhs.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def name(page):
    return str(page.relative_to(ROOT))


def examples(page):
    return re.findall(r"```(python|console)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(text):
    return [shlex.split(line) for line in re.findall(r"^\s*\$ chibhs (.*)", text.replace("\\\n", ""), re.MULTILINE)]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, name(page), "exec"), names)
            printed = capsys.readouterr()
            if "print(" in code:
                assert printed.out.strip(), code
        for command in commands(code):
            status, printed = main(command), capsys.readouterr()
            assert status == 0, printed.err
            written = [after for before, after in pairwise(command) if before in ("--out", "--report")]
            if command[0] == "report":
                written.append(command[2])
            else:
                assert printed.out.strip(), command
            assert all(Path(file).stat().st_size for file in written)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_example_is_passed_over(page):
    text = page.read_text("utf-8")
    assert commands(text) == [command for _, code in examples(page) for command in commands(code)]
    assert len(re.findall(r"```\s?py", text, re.IGNORECASE)) == [language for language, _ in examples(page)].count(
        "python"
    )


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "studies" / "README.md", *sorted((ROOT / "reports").glob("*.md"))], ids=name
)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
