"""The scales of a model's group terms. A Cauchy intercept is the effect of a group with one level, and comes last."""

from functools import cached_property
from itertools import combinations

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import GroupTerm
from chibhs.model.model import Model
from chibhs.model.priors.cauchy import Cauchy
from chibhs.model.priors.noise import Noise
from chibhs.sampling.algebra.terms import sum_by_term
from chibhs.variates.inverse_gamma import InverseGammaLaw

# Two grouping factors are nearly the same if their combinations outnumber the levels of either by no more than this.
_NEARLY_SAME = 1.5


def _are_rivals(first: GroupTerm, second: GroupTerm) -> bool:
    one, other = first.grouping, second.grouping
    if first.columns.shape[1] != second.columns.shape[1]:
        return False
    together = len(np.unique(one.codes.astype(np.int64) * other.size + other.codes))
    overlap = np.linalg.norm(first.columns.T @ second.columns) ** 2
    own = np.linalg.norm(first.columns.T @ first.columns) * np.linalg.norm(second.columns.T @ second.columns)
    return bool(together <= _NEARLY_SAME * min(one.size, other.size) and overlap > own / 2)


class GroupScales:
    """Arrays have the scales along their last axis. Without a model, there are none."""

    def __init__(self, model: Model | None = None) -> None:
        self._terms = terms = () if model is None else model.design.groups
        self.names, widths, self.terms = [term.name for term in terms], [term.width for term in terms], len(terms)
        self._laws: list[tuple[Noise, slice]] = []
        if model is not None and model.group_prior is not None:
            self._laws.append((model.group_prior, slice(self.terms)))
        if model is not None and isinstance(model.intercept, Cauchy):
            self._laws.append((model.intercept.mixing, slice(self.terms, None)))
            self.names, widths = [*self.names, "intercept"], [*widths, 1]
        self.widths = np.array(widths, dtype=np.intp)
        self.has_intercept = len(widths) > self.terms

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def rivals(self) -> list[tuple[int, int]]:
        """The pairs of terms with nearly the same columns. The posterior may have a mode for each of the two."""
        return [(i, j) for i, j in combinations(range(self.terms), 2) if _are_rivals(self._terms[i], self._terms[j])]

    @property
    def typical(self) -> Floats:
        """About where each prior has its mode in log s."""
        return np.array([law.typical_sd for law, own in self._laws for _ in self.widths[own]])

    def log_density(self, log_sd: Floats) -> Floats:
        """Of each log s."""
        density = np.empty(log_sd.shape)
        for law, own in self._laws:
            density[..., own] = law.log_density_of_log_sd(log_sd[..., own])
        return density

    def squares(self, effects: Floats, coefficients: Floats) -> Floats:
        """The sum of squares of what each scale governs."""
        values = np.hstack([effects, coefficients[:, -1:]]) if self.has_intercept else effects
        return sum_by_term(values**2, self.widths)

    def conditional(self, rng: np.random.Generator, variance: Floats, energy: Floats) -> InverseGammaLaw:
        """Of each s^2, given energy = |u|^2 / sigma^2."""
        shape, scale = np.empty(len(self)), np.empty(variance.shape)
        for law, own in self._laws:
            shape[own], scale[:, own] = law.conditional(rng, variance[:, own], self.widths[own], energy[:, own])
        return InverseGammaLaw(shape, scale)
