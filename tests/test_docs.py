"""Every example of the manual runs and gives what its page shows, and every link leads somewhere."""

import re
from decimal import Decimal

import numpy as np
import pytest

import chibhs
from docs.examples import PAGES, ROOT, commands, description, examples, run

NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
MOST_SEEDS = 10


def name(page):
    return str(page.relative_to(ROOT))


def split(text):
    """Its words and its numbers. Errors, the marks of a tie or a bound, and the method chosen vary with the seed."""
    text = re.sub(rf"± {NUMBER}|-{{3,}}|[=<>]|Method: .*", " ", text)
    return re.sub(NUMBER, "#", text).split(), [Decimal(each.replace(",", "")) for each in re.findall(NUMBER, text)]


def last_digit(number):
    return 10.0 ** number.as_tuple().exponent


def agrees(shown, runs):
    """Whether a text could come from the same code as these runs, which differ in their seeds.

    A number may lie outside the runs' by three times their range, which is about nine Monte Carlo standard errors
    with ten runs, and by its last digit. So a number that is exact gets that digit alone.
    """
    words, numbers = split(shown)
    found = [own_numbers for own_words, own_numbers in map(split, runs) if own_words == words]
    if not found:
        return False
    alike = np.array(found, dtype=float)
    slack = 3 * np.ptp(alike, axis=0) + [
        1.01 * max(map(last_digit, same)) for same in zip(numbers, *found, strict=True)
    ]
    values = np.array(numbers, dtype=float)
    return bool(np.all((alike.min(axis=0) - slack <= values) & (values <= alike.max(axis=0) + slack)))


def shown_and_found(page, seed):
    for example, outcome in zip(examples(page), run(page, seed), strict=True):
        if "print(" in example["code"]:
            assert outcome.printed.strip(), example["code"]
        if example["output"] is not None:
            yield example["output"], outcome.printed
        if example["figure"]:
            yield description((page.parent / example["figure"]).read_text("utf-8")), description(outcome.svg)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_the_examples_give_what_the_page_shows(page):
    """Another machine or library may draw other digits. Only then are further seeds run, to measure by how much."""
    runs = []
    for seed in range(1, MOST_SEEDS + 1):
        runs.append(list(shown_and_found(page, seed)))
        stale = [same[0] for same in zip(*runs, strict=True) if not agrees(same[0][0], [found for _, found in same])]
        if not stale:
            return
    shown, found = stale[0]
    assert shown == found, f"Run `python docs/examples.py {name(page)}`, and check the page's text against the result."


@pytest.mark.parametrize(
    ("shown", "is_current"),
    [
        ("bmi  -2405.3140  0.52 ± 0.04", True),
        ("bmi -2405.3141 0.60", True),
        ("bmi -2405.3150 0.52", False),
        ("bmi -2405.3140 0.70", False),
        ("age -2405.3140 0.52", False),
        ("bmi -2405.3140", False),
    ],
)
def test_only_monte_carlo_digits_may_differ(shown, is_current):
    assert agrees(shown, ["bmi -2405.3140 0.50 ± 0.03", "bmi -2405.3140 0.53 ± 0.02"]) == is_current


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_example_is_passed_over(page):
    text, found = page.read_text("utf-8"), examples(page)
    assert commands(text) == [command for example in found for command in commands(example["code"])]
    assert len(re.findall(r"```\s?py", text, re.IGNORECASE)) == sum(each["language"] == "python" for each in found)
    assert text.count("```output") == sum(each["output"] is not None for each in found)
    assert text.count("](figures/") == sum(each["figure"] is not None for each in found)


@pytest.mark.slow
def test_the_table_of_calls_gives_the_numbers_of_bayesfactor():
    page = ROOT / "docs" / "designed-experiments.md"
    names = {call: getattr(chibhs, call) for call in chibhs.__all__}
    run(page, names=names)
    rows = re.findall(r"^\| `.*` \| `(.*)` \| (-?[\d.]+)(?: ± ([\d.]+))? \|$", page.read_text("utf-8"), re.MULTILINE)
    assert len(rows) == 18
    for call, expected, error in rows:
        result = eval(call.replace("\\|", "|")[:-1] + ", seed=1)", names)
        table = result.to_frame()
        order = table.position if isinstance(result, chibhs.TTest) else table.formula.str.len()
        least, most = table.loc[order.idxmin()], table.loc[order.idxmax()]
        se = np.linalg.norm([least.se, most.se, float(error or 0)])
        assert most.log_evidence - least.log_evidence == pytest.approx(float(expected), abs=4 * se + 0.001), call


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
