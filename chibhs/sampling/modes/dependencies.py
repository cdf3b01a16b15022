"""Small sets of columns that are nearly dependent, and the direction that each barely spans."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints

# The distance of a unit column from the span of its partners, below which a pair counts, and a larger set.
_LOOSEST_PAIR, _LOOSEST_SET = 0.62, 0.3
# A further partner must cut that distance by this factor, or it is only fitting noise.
_SHARP_DROP = 3.0
_MOST_PARTNERS, _MOST_PARTNERS_IF_WIDE, _LARGEST_SET = 7, 4, 40
# Past this many columns, only pairs are sought.
_MOST_COLUMNS_FOR_SETS = 2000
_CHUNK_VALUES = 250_000
_ROUNDING = 1e-14


class Dependency(NamedTuple):
    """The unit `columns` times the unit vector of `weights` are `length` times the unit `direction`."""

    columns: Ints
    weights: Floats
    length: float
    direction: Floats


def dependencies(unit: Floats, n: int) -> list[Dependency]:
    """`unit` has the cross products of n rows of centred columns, each of unit length."""
    p = unit.shape[1]
    if p < 2:
        return []
    sets: set[tuple[int, ...]] = set()
    if p < 0.8 * n:
        _, singular, right = np.linalg.svd(unit, full_matrices=False)
        scaled = right.T / np.maximum(singular, 1e-12)
        least = 1 / np.linalg.norm(scaled, axis=1)
        targets = np.flatnonzero(least < _LOOSEST_PAIR)
        reached = _grow(unit, targets, least[targets], min(_MOST_PARTNERS, p - 1), sets)
        # A few partners cannot show a dependence among many, such as shares that nearly sum to 1.
        for target in targets[least[targets] < np.minimum(reached / _SHARP_DROP, 0.1)]:
            slopes = scaled @ scaled[target] * least[target] ** 2
            if len(members := np.flatnonzero(np.abs(slopes) > _SHARP_DROP * least[target])) <= _LARGEST_SET:
                sets.add(tuple(members.tolist()))
    else:
        partners = 1 if p > _MOST_COLUMNS_FOR_SETS else max(1, min(_MOST_PARTNERS_IF_WIDE, n // 8))
        for targets in np.array_split(np.arange(p), -(-(p**2) // _CHUNK_VALUES)):
            _grow(unit, targets, np.zeros(len(targets)), partners, sets)
    distinct = {tuple(found.columns.tolist()): found for found in _decomposed(unit, sorted(sets))}
    return list(distinct.values())


def _grow(unit: Floats, targets: Ints, least: Floats, partners: int, sets: set[tuple[int, ...]]) -> Floats:
    """Regress each target on other columns, taken greedily, and add each close fit to `sets`.

    Gives each target's last distance from its partners, which stops falling near `least`.
    """
    reached, places = np.ones(len(targets)), np.arange(len(targets))
    members, residuals, basis = targets[:, None], unit.T[targets], np.zeros((len(targets), 0, len(unit)))
    # What is left of each column's squared length beside a target's partners.
    room = np.where(np.arange(unit.shape[1]) == members, 0.0, 1.0)
    for step in range(partners):
        if not len(places):
            break
        gains = (residuals @ unit) ** 2 / np.where(room > _ROUNDING, room, np.inf)
        members = np.column_stack([members, gains.argmax(axis=1)])
        added = unit.T[members[:, -1]]
        for _ in range(2):  # Once leaves the rounding error of a nearly dependent column.
            added = added - (added[:, None] @ basis.mT @ basis)[:, 0]
            added /= np.maximum(np.linalg.norm(added, axis=1, keepdims=True), 1e-100)
        residuals = residuals - added * np.vecdot(added, residuals)[:, None]
        distances = np.linalg.norm(residuals, axis=1)
        bound = np.minimum(reached[places] / _SHARP_DROP, _LOOSEST_SET) if step else _LOOSEST_PAIR
        sets.update(tuple(sorted(set(row))) for row in members[distances < bound].tolist())
        reached[places] = distances
        if step + 1 < partners:
            going = distances > np.maximum(_SHARP_DROP * least[places], 1e-9)
            places, members, residuals = places[going], members[going], residuals[going]
            basis = np.concatenate([basis, added[:, None]], axis=1)[going]
            room = room[going] - (added[going] @ unit) ** 2
    return reached


def _decomposed(unit: Floats, sets: list[tuple[int, ...]]) -> Iterator[Dependency]:
    """Each set by its smallest singular value, without the columns that have next to no part in it."""
    for size in sorted({len(members) for members in sets} - {0, 1}):
        columns = np.array([members for members in sets if len(members) == size])
        left, singular, right = np.linalg.svd(unit.T[columns].mT, full_matrices=False)
        for members, weights, length, direction in zip(
            columns, right[:, -1], singular[:, -1], left[..., -1], strict=True
        ):
            sizes = np.abs(weights)
            matters = sizes > min(_SHARP_DROP * length, sizes.max() / 2)
            yield Dependency(members[matters], weights[matters], float(length), direction)
