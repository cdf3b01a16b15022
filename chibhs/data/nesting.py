"""The columns of a nested term, such as x %in% f: a term of its own within each level, and zero outside it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Centre, Level, Term, Variable, row_name, written
from chibhs.data.groups import combinations_of
from chibhs.data.standardize import fit_term, interact, interaction_centres
from chibhs.data.variables import coded_columns
from chibhs.errors import DataError

# Every method centres within the level. Those that differ from these by a constant are scaled afterwards.
_WITHIN_A_LEVEL = {"none": "center", "sd": "length", "contrasts": "differences"}


def fit_any_term(
    parts: Sequence[Variable], values: Sequence[Floats], depth: int, method: str
) -> tuple[Term, Floats] | None:
    """As `fit_term`, from the variables' values. The last `depth` are the factors that the others are nested in."""
    if not depth:
        return fit_term(parts, [coded_columns(part, own) for part, own in zip(parts, values, strict=True)], method)
    inner, outer, n = parts[:-depth], parts[-depth:], len(values[0])
    centres = interaction_centres(inner, [own.reshape(n, -1) for own in values[:-depth]], method)
    factors = sum(part.levels is not None for part in inner)
    scale = {"sd": math.sqrt(n - 1), "contrasts": 2 ** (factors / 2)}.get(method, 1.0)
    levels, blocks = list[Level](), list[tuple[Ints, Floats]]()
    for codes, rows in _rows_by_level(values[-depth:]):
        own = [_restricted(part, value[rows]) for part, value in zip(inner, values, strict=False)]
        fitted = None
        if all(part.width for part, _ in own):
            coded = [coded_columns(part, value) for part, value in own]
            fitted = fit_term([part for part, _ in own], coded, _WITHIN_A_LEVEL.get(method, method), centres)
        levels.append(Level(codes, _label(outer, codes), tuple(part for part, _ in own), fitted and fitted[0]))
        if fitted:
            blocks.append((rows, scale * fitted[1]))
    if not blocks:
        return None

    filled = [(level.name, level.term) for level in levels if level.term]
    names = tuple(f"{name} %in% {level}" for level, term in filled for name in term.coefficient_names)
    width = sum(term.width for _, term in filled)
    columns, basis, start, coded_start = np.zeros((n, width)), np.zeros((len(names), width)), 0, 0
    for (_, term), (rows, block) in zip(filled, blocks, strict=True):
        columns[rows, start : start + term.width] = block
        basis[coded_start : coded_start + len(term.basis), start : start + term.width] = scale * term.basis
        start, coded_start = start + term.width, coded_start + len(term.basis)
    term = Term(
        name=written([part.expression.name for part in parts], depth),
        width=width,
        variables=frozenset(part.expression.name for part in parts),
        has_factor=True,
        coefficient_names=names,
        parts=tuple(parts),
        part_centres=(),
        centre=Centre(np.zeros(len(names)), np.zeros(len(names))),
        basis=basis,
        levels=tuple(levels),
    )
    return term, columns


def coded_width(parts: Sequence[Variable], values: Sequence[Floats], depth: int) -> int:
    """The most columns that a nested term can have."""
    return sum(
        math.prod(_restricted(part, value[rows])[0].width for part, value in zip(parts[:-depth], values, strict=False))
        for _, rows in _rows_by_level(values[-depth:])
    )


def code_new_rows(term: Term, values: Sequence[Floats], first: int = 0) -> Floats:
    """Any term's standardised columns, from its variables' values in the new rows from the `first` on."""
    if not term.depth:
        return _centred(term, values) @ term.basis
    known = {level.codes: (level, place) for level, place in term.level_places()}
    coded = np.zeros((len(values[0]), len(term.basis)))
    for codes, rows in _rows_by_level(values[-term.depth :]):
        if codes not in known:
            raise _unseen(term, _label(term.parts[-term.depth :], codes), first + rows[0])
        level, place = known[codes]
        own = [
            _recoded(term, level, part, whole, value[rows], first + rows)
            for part, whole, value in zip(level.parts, term.parts, values, strict=False)
        ]
        if level.term:
            coded[rows, place] = _centred(level.term, own)
    return coded @ term.basis


def _centred(term: Term, values: Sequence[Floats]) -> Floats:
    blocks = [coded_columns(part, own) for part, own in zip(term.parts, values, strict=True)]
    return term.centre.remove(interact(blocks, term.part_centres))


def _rows_by_level(codes: Sequence[Floats]) -> Iterator[tuple[tuple[int, ...], Ints]]:
    combinations, places = combinations_of(codes)
    rows = np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places))[:-1])
    return zip(map(tuple, combinations.tolist()), rows, strict=True)


def _label(factors: Sequence[Variable], codes: Sequence[int]) -> str:
    return ":".join(factor.level_name(code) for factor, code in zip(factors, codes, strict=True))


def _restricted(part: Variable, values: Floats) -> tuple[Variable, Floats]:
    """A factor with only the levels that these rows have, so that no empty direction is ever formed."""
    if part.levels is None:
        return part, values
    present, codes = np.unique(values.astype(np.intp), return_inverse=True)
    levels = tuple(part.levels[code] for code in present)
    return replace(part, levels=levels, width=len(levels) - 1), codes.astype(np.float64)


def _recoded(term: Term, level: Level, part: Variable, whole: Variable, values: Floats, rows: Ints) -> Floats:
    """Codes into all of a factor's levels, as codes into those that it had within this `level`."""
    if part.levels is None or whole.levels is None:
        return values
    places = {label: code for code, label in enumerate(part.levels)}
    codes = np.array([places.get(whole.levels[int(code)], np.nan) for code in values], dtype=np.float64)
    if (unseen := np.isnan(codes)).any():
        raise _unseen(term, f"{whole.level_name(int(values[unseen][0]))} %in% {level.name}", rows[unseen][0])
    return codes


def _unseen(term: Term, combination: str, row: int) -> DataError:
    return DataError(
        f"The new data have {combination!r} in {row_name(int(row))}, a combination that was not seen in fitting, so "
        f"{term.name!r} has no coefficient for it. Remove that row, or fit a model without the term."
    )
