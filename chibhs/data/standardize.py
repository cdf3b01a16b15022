"""From a term's variables to its standardised columns."""

import math
from collections.abc import Sequence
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
        raise DataError(f"The values of {name!r} are too large to calculate with. Use larger units.")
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
        raise DataError(f"The values of {name!r} are too small to calculate with. Use smaller units.")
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
    # Dividing by the size first keeps squares in range, and gives x and x^2 an equal say in the rank.
    size = np.abs(centred).max(axis=0)
    if centred.shape[1] == 1:
        unit = centred / size
        length = math.sqrt(float(np.vdot(unit, unit)))
        return unit / length, (1 / size / length)[:, None]
    size = np.where(same_units | (size == 0), size.max(), size)
    left, singular, right = np.linalg.svd(centred / size, full_matrices=False)
    keep = singular >= RANK_TOLERANCE * singular[0]
    return left[:, keep], right[keep].T / singular[keep] / size[:, None]
