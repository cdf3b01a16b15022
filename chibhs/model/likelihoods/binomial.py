"""What the likelihoods y ~ Binomial(trials, F(eta)) share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Design
from chibhs.errors import DataError
from chibhs.model.likelihoods.base import Likelihood, Observed, refuse_rows, require_counts


@dataclass(frozen=True)
class Binomial(Likelihood):
    """Successes out of trials, or a binary response."""

    kind = "binomial"

    @abstractmethod
    def probability(self, eta: Floats) -> Floats:
        """F(eta)."""

    @abstractmethod
    def link(self, probability: Floats) -> Floats:
        """The inverse of F."""

    def observe(self, design: Design) -> Observed:
        name, y = design.response.name, design.response.values
        if design.trials is not None:
            self._refuse_text(design)
            trials_name = design.trials_name or "trials"
            require_counts(design, trials_name, design.trials, "trials")
            require_counts(design, name, y, "successes")
            refuse_rows(design, name, y, y > design.trials, f"successes cannot exceed {trials_name!r}")
            if not design.trials.any():
                raise DataError(f"{trials_name!r} is 0 in every row, so there are no outcomes. Check that column.")
            return Observed(y, design.trials)
        if design.response.is_text:
            self._require_two_labels(design)
        requirement = f"the {self.name} likelihood needs 0 or 1, true or false, two labels, or trials"
        if (y != 0).all() and len(pair := np.unique(y)) == 2:
            requirement += f". If its two values are codes, name one with success={pair[1]:g} (--success {pair[1]:g})"
        refuse_rows(design, name, y, (y != 0) & (y != 1), requirement)
        return Observed(y, np.ones(design.n))

    def _require_two_labels(self, design: Design) -> None:
        name, labels, codes = design.response.name, design.response.labels, design.response.values
        if len(labels) == 1:
            raise DataError(
                f"{name!r} has the one label {labels[0]!r}, which could be a success or a failure. Code it as 1 or 0, "
                "or name it with the option success."
            )
        if len(labels) > 2:
            row = int(np.sort(np.unique(codes, return_index=True)[1])[2])
            raise DataError(
                f"{name!r} has {len(labels)} labels, but the {self.name} likelihood needs two. "
                f"The third, {labels[int(codes[row])]!r}, first appears in {design.row_name(row)}. For one label "
                f"against the rest, write I({design.sources.response_spelling} == {labels[-1]!r}) as the response."
            )

    def initial_eta(self, data: Observed) -> Floats:
        return self.link((data.y + 0.5) / (data.trials + 1))

    def mean(self, eta: Floats, trials: Floats) -> Floats:
        return trials * self.probability(eta)

    def draw(self, rng: np.random.Generator, eta: Floats, dispersion: Floats, trials: Floats) -> Floats:
        return np.asarray(rng.binomial(trials.astype(np.int64), self.probability(eta)), dtype=float)
