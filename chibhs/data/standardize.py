"""From a term's variables to its standardised columns."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from chibhs.arrays import Bools, Floats, kronecker
from chibhs.data.design import Centre, Term, Variable
from chibhs.data.smooth import Wiggle
from chibhs.errors import DataError

RANK_TOLERANCE = 1e-8
# A column whose spread is below this share of its size varies only by rounding.
ROUNDING = 8 * np.finfo(np.float64).eps


def interact(blocks: Sequence[Floats], centres: Sequence[Centre | None]) -> Floats:
    """The row-wise product of the variables' columns, each less its centre if it has one."""
    first, *others = (c.remove(block) if c else block for block, c in zip(blocks, centres, strict=True))
    for block in others:
        first = (first[:, :, None] * block[:, None, :]).reshape(len(first), -1)
    return first


def contrast_basis(width: int) -> Floats:
    """Turns a factor's sum-to-zero columns into its indicators times Q, where Q'Q = I and Q'1 = 0.

    With two levels the coefficient is positive where the later level is the higher.
    """
    return (1 - 1 / math.sqrt(width + 1)) / width - np.eye(width)


def interaction_centres(parts: Sequence[Variable], blocks: Sequence[Floats], method: str) -> tuple[Centre | None, ...]:
    """What is taken off each variable before they are multiplied."""
    centred_first = len(parts) > 1 and method != "none"
    return tuple(
        Centre.of(block) if centred_first and part.levels is None else None
        for part, block in zip(parts, blocks, strict=True)
    )


def fit_term(
    parts: Sequence[Variable],
    blocks: Sequence[Floats],
    method: str,
    part_centres: tuple[Centre | None, ...] | None = None,
) -> tuple[Term, Floats] | None:
    """A term and its standardised columns, from its variables' coded columns; None if it is constant.

    Beside the values of `standardize`, `method` may be "contrasts", for Q-coded factors and nothing more; or
    "differences", for centred columns in the data's units, in which a factor's are those of a difference of levels.
    `part_centres` are given where they come from more rows than these.
    """
    name = ":".join(part.expression.name for part in parts)
    centred_first = len(parts) > 1 and method != "none"
    if part_centres is None:
        if centred_first and not all(varying(block).any() for block in blocks):
            return None
        part_centres = interaction_centres(parts, blocks, method)
    coded = interact(blocks, part_centres)
    centre = Centre.of(coded)
    if not np.isfinite(centre.fine).all():
        raise _out_of_range(name, "large")
    varies = varying(coded, _product_noise(blocks, part_centres) if centred_first else 0.0)
    if not varies.any():
        return None

    count = coded.shape[1]
    if parts[0].expression.smooth:
        basis = np.diag(np.full(count, _wiggle_scale(parts[0], coded, method)))
        columns = centre.remove(coded) * basis[0, 0]
    elif method == "none":
        centre, basis, columns = Centre(np.zeros(count), np.zeros(count)), np.eye(count), coded
    elif method == "center":
        basis, columns = np.eye(count), centre.remove(coded)
    elif method == "contrasts":
        centre, basis = Centre(np.zeros(count), np.zeros(count)), _product_basis(parts, 1.0)
        columns = coded @ basis
    elif method == "differences":
        basis = _product_basis(parts, math.sqrt(0.5))
        columns = centre.remove(coded) @ basis
    else:
        columns, basis = _orthonormal(centre.remove(coded) * varies, same_units=len(parts) > 1)
        if method == "sd":
            columns, basis = columns * math.sqrt(len(coded) - 1), basis * math.sqrt(len(coded) - 1)
    if not np.isfinite(basis).all():
        raise _out_of_range(name, "small")
    term = Term(
        name=name,
        width=columns.shape[1],
        variables=frozenset(part.expression.name for part in parts),
        has_factor=any(part.levels is not None for part in parts),
        coefficient_names=tuple(map(":".join, product(*(part.column_names for part in parts)))),
        parts=tuple(parts),
        part_centres=part_centres,
        centre=centre,
        basis=basis,
    )
    return term, columns


def fit_numbers(variables: Sequence[Variable], coded: Floats, method: str) -> Iterator[tuple[Term, Floats] | None]:
    """What `fit_term` gives for each of some variables that are one column of numbers, to the last digit.

    `coded` has their columns in Fortran order, so that each is summed as it would be alone. One call of NumPy then
    serves them all, where its overhead would otherwise be most of the time.
    """
    centre, varies, scales = Centre.of(coded), varying(coded), np.ones(len(variables))
    is_finite = np.isfinite(centre.fine)
    if method in ("none", "contrasts"):
        centre, columns = Centre(np.zeros(len(variables)), np.zeros(len(variables))), coded
    else:
        columns = centre.remove(coded)
    if method in ("length", "sd"):
        with np.errstate(divide="ignore", invalid="ignore"):  # That is by a constant column, which is left out below.
            columns, scales = _at_unit_length(columns)
    if method == "sd":
        columns, scales = columns * math.sqrt(len(coded) - 1), scales * math.sqrt(len(coded) - 1)
    centres = map(Centre, centre.coarse[:, None], centre.fine[:, None])
    for j, (part, own, basis) in enumerate(zip(variables, centres, scales[:, None, None], strict=True)):
        name = part.expression.name
        if not is_finite[j] or (varies[j] and not math.isfinite(scales[j])):
            raise _out_of_range(name, "small" if is_finite[j] else "large")
        term = Term(name, 1, frozenset([name]), False, (name,), (part,), (None,), own, basis)
        yield (term, columns[:, j : j + 1]) if varies[j] else None


def _out_of_range(name: str, size: str) -> DataError:
    units = "larger" if size == "large" else "smaller"
    return DataError(f"The values of {name!r} are too {size} to calculate with. Use {units} units.")


def _wiggle_scale(wiggle: Variable, coded: Floats, method: str) -> float:
    """The factor that gives a wiggle's columns, together, the sum of squares that `method` gives its x.

    They are coded with that of the centred x. Their sizes differ, which is what penalises roughness, and must be kept.
    """
    n, size = len(coded), float(np.abs(coded).max())
    length = float(np.linalg.norm(coded / size))
    if method == "none":
        return math.hypot(1, math.sqrt(n) * (Wiggle.of(wiggle).mean / size) / length)
    return {"length": 1 / size / length, "sd": math.sqrt(n - 1) / size / length}.get(method, 1.0)


def _product_basis(parts: Sequence[Variable], scale: float) -> Floats:
    """Each factor Q-coded and times `scale`, and numbers as they are."""
    bases = [np.eye(part.width) if part.levels is None else scale * contrast_basis(part.width) for part in parts]
    return kronecker(bases)


def _product_noise(blocks: Sequence[Floats], centres: Sequence[Centre | None]) -> float:
    """The rounding error in a product of centred variables, which is all there is where it should be 0."""
    sizes = [float(np.abs(block).max()) for block in blocks]
    spreads = [float(np.abs(interact([b], [c])).max()) for b, c in zip(blocks, centres, strict=True)]
    if not all(spreads):
        return 0.0
    shares = sum(size / spread for size, spread in zip(sizes, spreads, strict=True))
    return float(ROUNDING * shares * math.prod(spreads))


def varying(columns: Floats, noise: float = 0.0) -> Bools:
    high, low = columns.max(axis=0), columns.min(axis=0)
    varies: Bools = high - low > ROUNDING * np.abs(high) + noise
    return varies


def _orthonormal(centred: Floats, *, same_units: bool) -> tuple[Floats, Floats]:
    """An orthonormal basis U of the columns' span, and the matrix B with centred @ B = U."""
    if centred.shape[1] == 1:
        unit, scale = _at_unit_length(centred)
        return unit, scale[:, None]
    # Dividing by the size first gives x and x^2 an equal say in the rank.
    size = np.abs(centred).max(axis=0)
    size = np.where(same_units | (size == 0), size.max(), size)
    left, singular, right = np.linalg.svd(centred / size, full_matrices=False)
    keep = singular >= RANK_TOLERANCE * singular[0]
    return left[:, keep], right[keep].T / singular[keep] / size[:, None]


def _at_unit_length(columns: Floats) -> tuple[Floats, Floats]:
    """Each column at length 1, and what it was multiplied by. Dividing by its size first keeps the squares in range."""
    size = np.maximum(columns.max(axis=0), -columns.min(axis=0))
    unit = columns / size
    length = np.sqrt(np.vecdot(unit.T, unit.T))
    unit /= length
    return unit, 1 / size / length
