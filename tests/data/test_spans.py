"""Random formulas against R's rules, which are written out here with no code of the package."""

import shutil
import subprocess
from itertools import product

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import design

FACTORS, NUMBERS = "abc", "xz"


def random_formula(rng, depth=3):
    """The text, and R's terms as sets of variables, in the order in which they arise."""
    if not depth or rng.random() < 0.15:
        name = str(rng.choice([*FACTORS, *FACTORS, *NUMBERS]))
        return name, [frozenset(name)]
    operator = rng.choice(list("++**//^:"))
    text, left = random_formula(rng, depth - 1)
    if operator == "^":
        return f"({text})^2", list(dict.fromkeys(one | two for one in left for two in left))
    other, right = random_formula(rng, depth - 1)
    crossed = [one | two for one in left for two in right]
    terms = {
        "+": left + right,
        "*": left + right + crossed,
        ":": crossed,
        "/": left + [frozenset().union(*left, term) for term in right],
    }
    return f"({text}){operator}({other})", list(dict.fromkeys(terms[operator]))


def random_table(rng, empty_cells):
    cells = np.array(list(product("pqr", "stu", "vw")))
    if empty_cells:
        cells = cells[rng.random(len(cells)) < 0.7]
        cells = cells[(cells[:, 0] != "p") | (cells[:, 1] != "u")]
    data = pd.DataFrame(np.repeat(cells, rng.integers(5, 8, len(cells)), axis=0), columns=list(FACTORS))
    return data.assign(**{name: rng.normal(2, 1, len(data)) for name in ("y", *NUMBERS)})


def columns_in_r(terms, data):
    """A factor has contrasts where the rest of its term lies within an earlier one, and otherwise all its levels."""
    blocks, terms = [np.ones((len(data), 1))], sorted(terms, key=len)
    for place, term in enumerate(terms):
        block = blocks[0]
        for name in term:
            has_contrasts = len(term) == 1 or any(term - {name} <= earlier for earlier in terms[:place])
            own = data[[name]] if name in NUMBERS else pd.get_dummies(data[name], drop_first=has_contrasts)
            block = (block[:, :, None] * own.to_numpy(float)[:, None, :]).reshape(len(data), -1)
        blocks.append(block)
    return np.hstack(blocks)


def span_alike(one, two):
    return len({np.linalg.matrix_rank(each, tol=1e-7) for each in (one, two, np.hstack([one, two]))}) == 1


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_those_rules_are_the_ones_that_r_follows(tmp_path):
    rng = np.random.default_rng(16)
    data, formulas = random_table(rng, empty_cells=True), [random_formula(rng) for _ in range(100)]
    data.to_csv(tmp_path / "table.csv", index=False)
    calls = [f'writeBin(c(model.matrix(~ {text}, data)), "{k}")' for k, (text, _) in enumerate(formulas)]
    (tmp_path / "matrices.R").write_text("\n".join(['data <- read.csv("table.csv", stringsAsFactors=TRUE)', *calls]))
    subprocess.run(["Rscript", "--vanilla", "matrices.R"], cwd=tmp_path, check=True)
    for k, (text, terms) in enumerate(formulas):
        assert span_alike(np.fromfile(tmp_path / str(k)).reshape(-1, len(data)).T, columns_in_r(terms, data)), text


@pytest.mark.slow
@pytest.mark.parametrize("empty_cells", [False, True])
@pytest.mark.parametrize("method", ["length", "none"])
def test_a_design_spans_what_r_gives_or_a_note_says_why_not(method, empty_cells):
    rng, outcomes = np.random.default_rng(15), []
    for _ in range(80):
        (text, terms), data = random_formula(rng), random_table(rng, empty_cells)
        built = design(f"y ~ {text}", data, standardize=method)
        ours = np.column_stack([np.ones(built.n), built.matrix])
        outcomes.append((span_alike(ours, columns_in_r(terms, data)), any("Unlike in R" in n for n in built.notes)))
        assert any(outcomes[-1]), text
        # With every cell filled, the note is never a false alarm.
        assert empty_cells or not all(outcomes[-1]), text
    assert outcomes.count((True, False)) >= 20
    assert outcomes.count((False, True)) >= 10
