"""Signals that lie in a direction which the columns barely span, so that no column shows them alone.

An example is the difference of a start time and a stop time. To fit such a signal, several prior scales must grow
together by a large factor, which a Gibbs sampler seldom achieves. `dependencies` finds the small sets of nearly
dependent columns, and the direction that each barely spans. `select_signals` then runs forward selection among the
columns and those directions. Both work when there are more columns than rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem

# Two unit columns are nearly dependent if one is within this of the other's span, as at a correlation of 0.78.
_LOOSEST_PAIR = 0.62
# A larger set must come closer, since the best few of many partners fit fairly well by chance.
_LOOSEST_SET = 0.3
# A further partner must cut that distance by this factor, or it is only fitting noise.
_SHARP_DROP = 3.0
# The most partners that a column is regressed on. Each costs a product with all the columns.
_MOST_PARTNERS = 7
# With about as many columns as rows or more, every column must be tried and chance fits are closer, so it is fewer.
_MOST_PARTNERS_IF_WIDE = 4
# Below this many columns for each row, a regression on all the others shows which columns are worth trying.
_NARROW = 0.8
# A set that is read from that regression, and not built up by partners, must be at least this close,
_LOOSEST_LARGE_SET = 0.1
# and have at most this many columns.
_LARGEST_SET = 40
# Each partner costs n p^2 work, so past this many columns only pairs are sought.
_MOST_COLUMNS_FOR_SETS = 2000
# The size of one array of columns by candidate partners, to bound the memory.
_CHUNK_VALUES = 250_000
# What is left of a squared unit length is rounding error below this.
_ROUNDING = 1e-14

# Below this, the peak of a signal is hardly higher than the path that leads to it.
_LEAST_Z = 3.0
# A cap on the steps of forward selection, each of which costs a product with all the columns.
_MOST_STEPS = 100
# A column that the rows' weights cut to under this share of its length is a barely spanned direction by itself.
SHORT = 0.3
# Shorter than this, a direction is only the rounding error of an exact dependence.
_EXACT = 1e-10
# A column that those taken span to within this share of its square is passed over, as its slope would be unstable.
_LEAST_UNSPANNED = 0.01


class Dependency(NamedTuple):
    """A nearly dependent set of unit columns: X[:, `columns`] `weights` is about `length` times `direction`.

    `length` is the set's smallest singular value, and `weights` and `direction` are its right and left singular
    vectors.
    """

    columns: Ints
    weights: Floats
    length: float
    direction: Floats


def dependencies(unit: Floats, n: int) -> list[Dependency]:
    """Find small sets of nearly dependent columns, by regressing each column on a few others.

    `unit` has p columns, and the same cross products as the n rows of the centred design with each column scaled to
    length 1. It may have fewer rows than n, as a triangular factor does.
    """
    p = unit.shape[1]
    if p < 2:
        return []
    sets: set[tuple[int, ...]] = set()
    if p < _NARROW * n:
        _, singular, right = np.linalg.svd(unit, full_matrices=False)
        scaled = right.T / np.maximum(singular, 1e-12)
        least = 1 / np.linalg.norm(scaled, axis=1)
        targets = np.flatnonzero(least < _LOOSEST_PAIR)
        reached = _grow(unit, targets, least[targets], min(_MOST_PARTNERS, p - 1), sets)
        # A few partners cannot show a dependence among many, such as shares that nearly sum to 1.
        for target in targets[least[targets] < np.minimum(reached / _SHARP_DROP, _LOOSEST_LARGE_SET)]:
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
    """Regress each target column on up to so many `partners`, taken greedily, and add each close fit to `sets`.

    `least` is a lower bound on each target's distance from the span of its partners, near which it is given no more.
    The result is the distance that each reached, as (targets,).
    """
    reached, places = np.ones(len(targets)), np.arange(len(targets))
    members, residuals, basis = targets[:, None], unit.T[targets], np.zeros((len(targets), 0, len(unit)))
    # What is left of each column's squared length beside a target's partners.
    unspanned = np.where(np.arange(unit.shape[1]) == members, 0.0, 1.0)
    for step in range(partners):
        if not len(places):
            break
        gains = (residuals @ unit) ** 2 / np.where(unspanned > _ROUNDING, unspanned, np.inf)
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
            unspanned = unspanned[going] - (added[going] @ unit) ** 2
    return reached


def _decomposed(unit: Floats, sets: list[tuple[int, ...]]) -> Iterator[Dependency]:
    """Describe each set by its smallest singular value, without the columns that have next to no part in it."""
    for size in sorted({len(members) for members in sets} - {0, 1}):
        columns = np.array([members for members in sets if len(members) == size])
        left, singular, right = np.linalg.svd(unit.T[columns].mT, full_matrices=False)
        for members, weights, length, direction in zip(
            columns, right[:, -1], singular[:, -1], left[..., -1], strict=True
        ):
            sizes = np.abs(weights)
            matters = sizes > min(_SHARP_DROP * length, sizes.max() / 2)
            yield Dependency(members[matters], weights[matters], float(length), direction)


class Signal(NamedTuple):
    """A signal in the response along a barely spanned direction.

    Attributes:
        columns: the columns that span it.
        slopes: the slopes, over sigma, that they need to fit it.
        z: its size in standard errors, beyond what any one of those columns shows.
        length: the length of the direction, relative to that of a column.
    """

    columns: Ints
    slopes: Floats
    z: float
    length: float


class Selection(NamedTuple):
    """The result of forward selection: the `signals`, strongest first, and all the nearly dependent sets.

    `sizes` is (p,), and has the absolute slope over sigma that each column needs to fit what was selected. `noise_sd`
    is the sigma of that fit.
    """

    signals: list[Signal]
    dependencies: list[Dependency]
    sizes: Floats
    noise_sd: float


def select_signals(problem: Problem, quadratic: Quadratic, usual_lengths: Floats) -> Selection:
    """Find the signals that no single column shows, by forward selection among the columns and their contrasts.

    Args:
        quadratic: the likelihood, as a compressed weighted sum of squares in the coefficients.
        usual_lengths: (p,). The lengths of the centred columns when no row is left out or treated as an outlier.
    """
    centred, response = quadratic.centred
    lengths = np.maximum(np.linalg.norm(centred, axis=0), 1e-100)
    unit, shortness = centred / lengths, np.minimum(lengths / usual_lengths, 1.0)
    found = dependencies(unit, problem.n)
    barely = [each for each in found if each.length > _EXACT]
    short = np.flatnonzero((shortness < SHORT) & (shortness > _EXACT))
    barely += [Dependency(np.array([column]), np.ones(1), 1.0, unit[:, column]) for column in short]
    if not barely:
        return Selection([], found, np.zeros(problem.p), 1.0)

    most = max(len(each.columns) for each in barely)
    members = np.array([np.resize(each.columns, most) for each in barely])
    path = _ForwardSelection(problem, np.column_stack([unit, *(each.direction for each in barely)]), response)
    best_z2, best_effects = np.zeros((2, len(barely)))
    for _ in range(min(_MOST_STEPS, max(problem.n // 2 - 1, 1))):
        z2, effects = path.candidates()
        # The part of a signal that one column shows alone is not hidden from the chains.
        pulls = path.z_squared((path.scores[: problem.p] * shortness) ** 2)
        hidden = z2[problem.p :] - pulls[members].max(axis=1)
        is_better = hidden > best_z2
        best_z2[is_better], best_effects[is_better] = hidden[is_better], effects[problem.p :][is_better]
        if z2.max() < _LEAST_Z**2:
            break
        path.take(int(z2.argmax()))

    def slopes(each: Dependency, effect: float) -> Floats:
        needed: Floats = effect * each.weights / (each.length * lengths[each.columns] * path.noise_sd)
        return needed

    signals = [
        Signal(each.columns, slopes(each, effect), float(np.sqrt(z2)), each.length * shortness[each.columns].min())
        for each, z2, effect in zip(barely, best_z2, best_effects, strict=True)
        if z2 > _LEAST_Z**2
    ]
    sizes = np.zeros(problem.p)
    for atom, effect in path.taken:
        each = Dependency(np.array([atom]), np.ones(1), 1.0, response) if atom < problem.p else barely[atom - problem.p]
        sizes[each.columns] = np.maximum(sizes[each.columns], np.abs(slopes(each, effect)))
    return Selection(sorted(signals, key=lambda signal: -signal.z), found, sizes, path.noise_sd)


class _ForwardSelection:
    """Least squares on unit columns, the `atoms`, which are taken one at a time by Gram-Schmidt.

    `scores` has each atom's product with the current residual, and `taken` has each atom taken with its slope then.
    """

    def __init__(self, problem: Problem, atoms: Floats, response: Floats) -> None:
        self._atoms, self._residual, self._has_noise = atoms, response, problem.has_sigma
        self._basis, self._unspanned, self._freedom = np.zeros((0, len(atoms))), np.ones(atoms.shape[1]), problem.n - 1
        self._least_squares = 1e-24 * float(response @ response) + 1e-300
        self.scores: Floats = response @ atoms
        self.taken: list[tuple[int, float]] = []

    @property
    def _squares(self) -> float:
        return max(float(self._residual @ self._residual), self._least_squares)

    @property
    def noise_sd(self) -> float:
        # Two rows have no freedom left once an atom is taken.
        return float(np.sqrt(self._squares / max(self._freedom, 1))) if self._has_noise else 1.0

    def z_squared(self, gains: Floats) -> Floats:
        """Turn falls in the sum of squares into twice the rise in log likelihood, with any sigma profiled out."""
        if not self._has_noise:
            return gains
        return -self._freedom * np.log(np.maximum(1 - gains / self._squares, 1e-12))

    def candidates(self) -> tuple[Floats, Floats]:
        """Each atom's z^2 and slope if it were taken next; 0 for one that those taken nearly span."""
        effects = self.scores / np.where(self._unspanned > _LEAST_UNSPANNED, self._unspanned, np.inf)
        return self.z_squared(effects * self.scores), effects

    def take(self, atom: int) -> None:
        self.taken.append((atom, float(self.scores[atom] / self._unspanned[atom])))
        added = self._atoms[:, atom] - self._basis @ self._atoms[:, atom] @ self._basis
        added /= np.linalg.norm(added)
        self._basis, self._freedom = np.vstack([self._basis, added]), self._freedom - 1
        self._residual = self._residual - added * (added @ self._residual)
        self._unspanned -= (added @ self._atoms) ** 2
        self.scores = self._residual @ self._atoms
