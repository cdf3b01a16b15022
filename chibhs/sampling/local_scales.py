"""The local scales of many terms, each under the law that its own prior gives it."""

from collections.abc import Sequence

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.priors.base import LocalScale


class LocalScales:
    """Arrays have the terms along their last axis. A term with no law keeps a scale of 1.

    Terms that have the same law are taken together, so that the usual model costs one call.
    """

    def __init__(self, laws: Sequence[LocalScale | None], widths: Ints) -> None:
        self._laws, self._widths = laws, widths
        places: dict[LocalScale, list[int]] = {}
        for place, law in enumerate(laws):
            if law is not None:
                places.setdefault(law, []).append(place)
        self._groups = [(law, np.array(terms)) for law, terms in places.items()]
        self._shared = next((law for law, terms in places.items() if len(terms) == len(laws)), None)
        self.exist = np.array([law is not None for law in laws], dtype=bool)
        self.cauchy_tailed = np.array([law is not None and law.cauchy_tailed for law in laws], dtype=bool)

    def __bool__(self) -> bool:
        return bool(self._groups)

    @property
    def typical(self) -> Floats:
        return np.array([1.0 if law is None else law.typical for law in self._laws])

    def of(self, terms: Ints) -> "LocalScales":
        return LocalScales([self._laws[term] for term in terms], self._widths[terms])

    def log_density(self, log_scale: Floats) -> Floats:
        """Of each log lambda."""
        if self._shared is not None:
            return self._shared.log_density(log_scale)
        density = np.zeros(log_scale.shape)
        for law, terms in self._groups:
            density[..., terms] = law.log_density(log_scale[..., terms])
        return density

    def draw(self, rng: np.random.Generator, chains: int) -> Floats:
        """Prior draws of lambda^2."""
        if self._shared is not None:
            return self._shared.draw(rng, (chains, len(self._laws)))
        variance = np.ones((chains, len(self._laws)))
        for law, terms in self._groups:
            variance[:, terms] = law.draw(rng, (chains, len(self._widths[terms])))
        return variance

    def update(self, rng: np.random.Generator, variance: Floats, energy: Floats) -> Floats:
        """A Gibbs step in each lambda^2, given energy = |beta_j|^2 / (tau^2 sigma^2)."""
        if self._shared is not None:
            return self._shared.update(rng, variance, energy, self._widths)
        updated = np.ones(variance.shape)
        for law, terms in self._groups:
            updated[:, terms] = law.update(rng, variance[:, terms], energy[:, terms], self._widths[terms])
        return updated

    def log_marginal(self, energy: Floats) -> Floats:
        """Log density of each term's coefficients over tau sigma, with its local scale integrated out."""
        density: Floats = -0.5 * (self._widths * np.log(2 * np.pi) + energy)
        for law, terms in self._groups:
            density[terms] = law.log_marginal(energy[terms], self._widths[terms])
        return density
