"""Signals in directions that the columns barely span, which no column shows alone.

To fit one, several scales must grow together by a large factor. Forward selection among the columns and those
directions finds them, also when there are more columns than rows.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.modes.dependencies import Dependency, dependencies
from chibhs.sampling.problem import Problem

# Below this, the peak of a signal is hardly higher than the path that leads to it.
_LEAST_Z = 3.0
_MOST_STEPS = 100
# A column that a weighting leaves shorter than this is a barely spanned direction by itself.
SHORT = 0.3
# Shorter than this, a direction is only the rounding error of an exact dependence.
_EXACT = 1e-10
_LEAST_ROOM = 0.01


class Signal(NamedTuple):
    """`slopes` are what these columns need, over sigma, to fit it. `z` is its size in standard errors."""

    columns: Ints
    slopes: Floats
    z: float
    length: float


class Selection(NamedTuple):
    """`sizes` holds how large each slope over sigma is in a fit of all that was selected, and `noise_sd` its sigma."""

    signals: list[Signal]
    dependencies: list[Dependency]
    sizes: Floats
    noise_sd: float


def select_signals(problem: Problem, quadratic: Quadratic, usual_lengths: Floats) -> Selection:
    """`quadratic` is compressed, and `usual_lengths` are the columns' lengths where the chains are."""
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
        # What a column's own pull shows is not hidden from the chains.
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
    """Least squares on unit `atoms`, taken one at a time."""

    def __init__(self, problem: Problem, atoms: Floats, response: Floats) -> None:
        self._atoms, self._residual, self._has_noise = atoms, response, problem.model.noise is not None
        self._basis, self._room, self._freedom = np.zeros((0, len(atoms))), np.ones(atoms.shape[1]), problem.n - 1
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
        """Twice the rise in log likelihood, from these falls in the sum of squares."""
        if not self._has_noise:
            return gains
        return -self._freedom * np.log(np.maximum(1 - gains / self._squares, 1e-12))

    def candidates(self) -> tuple[Floats, Floats]:
        """Each atom's z^2 and slope if it were taken next; 0 for one that those taken nearly span."""
        effects = self.scores / np.where(self._room > _LEAST_ROOM, self._room, np.inf)
        return self.z_squared(effects * self.scores), effects

    def take(self, atom: int) -> None:
        self.taken.append((atom, float(self.scores[atom] / self._room[atom])))
        added = self._atoms[:, atom] - self._basis @ self._atoms[:, atom] @ self._basis
        added /= np.linalg.norm(added)
        self._basis, self._freedom = np.vstack([self._basis, added]), self._freedom - 1
        self._residual = self._residual - added * (added @ self._residual)
        self._room -= (added @ self._atoms) ** 2
        self.scores = self._residual @ self._atoms
