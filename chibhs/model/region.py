"""The region of a hypothesis, as bounds on a few contrasts of the coefficients, each given those before it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.data.design import Design
from chibhs.errors import LimitError, ModelError

# Every draw takes the contrasts one at a time, and the weights of those draws vary more with each.
MOST_CONTRASTS = 20
# Eliminating one contrast can square the number of bounds, and every draw must check them all.
_MOST_BOUNDS = 2000
# A sum that cancels to this share of its terms is 0. Otherwise rounding would make a false bound or contrast.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Region:
    """The coefficients b that satisfy `bounds` (1, sigma, `contrasts` b)' >= 0.

    `contrasts` is (contrasts, width), over the standardised slopes and the intercept, and its rows are independent.
    `bounds` is (bounds, 2 + contrasts). Each bound has 1 or -1 for the last contrast that it involves, whose number is
    in `last`. The bounds that the others imply are there too, so that any values which keep the bounds of the first
    contrasts can be completed.
    """

    contrasts: Floats
    bounds: Floats
    last: np.ndarray

    @classmethod
    def of(cls, design: Design) -> Self:
        """Put the design's condition into this form, by Fourier-Motzkin elimination from the last contrast back.

        A condition that is impossible, empty, too large or a restriction of sigma is refused.
        """
        condition = design.condition
        assert condition is not None
        contrasts, multiples = _independent(design.inequalities)
        if len(contrasts) > MOST_CONTRASTS:
            raise LimitError(f"A condition may bound {MOST_CONTRASTS} contrasts, and this one has {len(contrasts)}.")
        pending = np.column_stack([condition.constants, condition.on_sigma, multiples])
        kept, last = list[Floats](), list[int]()
        # Fourier and Motzkin's elimination: each lower bound must lie below each upper one.
        for index in reversed(range(len(contrasts))):
            column = pending[:, index + 2]
            own = np.unique(pending[column != 0] / np.abs(column[column != 0, None]), axis=0)
            lower, upper = own[own[:, index + 2] > 0], own[own[:, index + 2] < 0]
            if len(pending) + len(lower) * len(upper) > _MOST_BOUNDS:
                raise LimitError(f"The condition {condition.text!r} has too many inequalities. Use fewer.")
            implied = _without_rounding(lower[:, None] + upper, np.abs(lower[:, None]) + np.abs(upper))
            pending = np.vstack([pending[column == 0], implied.reshape(-1, pending.shape[1])])
            kept, last = [*own, *kept], [index] * len(own) + last
        _require_always_true(pending[:, :2], condition.text)
        if not kept:
            raise ModelError(f"The condition {condition.text!r} restricts no coefficient. Leave it out.")
        return cls(contrasts, np.array(kept), np.array(last))

    @property
    def involves_sigma(self) -> bool:
        return bool(self.bounds[:, 1].any())

    @cached_property
    def sides(self) -> Bools:
        """This marks the lower bounds of each contrast, and then the upper ones, as (2, contrasts, bounds)."""
        is_own = self.last == np.arange(len(self.contrasts))[:, None]
        is_lower = self.bounds[np.arange(len(self.last)), self.last + 2] > 0
        return np.array([is_own & is_lower, is_own & ~is_lower])

    def limits(self, index: int, values: Floats, noise_sd: Floats) -> tuple[Floats, Floats]:
        """Return each chain's lower and upper limit for contrast `index`, given the earlier columns of `values`."""
        bounds = self.bounds[self.last == index]
        rest = bounds[:, 0] + noise_sd[:, None] * bounds[:, 1] + values[:, :index] @ bounds[:, 2 : index + 2].T
        is_lower = bounds[:, index + 2] > 0
        return (-rest[:, is_lower]).max(axis=1, initial=-np.inf), rest[:, ~is_lower].min(axis=1, initial=np.inf)

    def holds(self, coefficients: Floats, noise_sd: Floats) -> Bools:
        """Say which rows of `coefficients`, which is (chains, width), lie in the region at their own sigma."""
        sums = self._without_sigma(coefficients) + noise_sd[:, None] * self.bounds[:, 1]
        inside: Bools = sums.min(axis=1) >= 0
        return inside

    def sigma_limits(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the least and greatest sigma at which each chain's coefficients keep the bounds that involve sigma."""
        slopes = self.bounds[:, 1]
        edges = -self._without_sigma(coefficients) / np.where(slopes == 0, 1.0, slopes)
        return edges[:, slopes > 0].max(axis=1, initial=0.0), edges[:, slopes < 0].min(axis=1, initial=np.inf)

    def _without_sigma(self, coefficients: Floats) -> Floats:
        sums: Floats = self.bounds[:, 0] + coefficients @ self.contrasts.T @ self.bounds[:, 2:].T
        return sums

    def in_coordinates(self, origin: Floats, contrasts: Floats) -> "Region":
        """Return this region for coefficients measured from `origin`, whose contrasts are now `contrasts`."""
        bounds = self.bounds.copy()
        bounds[:, 0] += bounds[:, 2:] @ (contrasts @ origin)
        return Region(contrasts, bounds, self.last)


def _without_rounding(values: Floats, sizes: Floats) -> Floats:
    return np.where(np.abs(values) > _ROUNDING * sizes, values, 0.0)


def _independent(rows: Floats) -> tuple[Floats, Floats]:
    """Return the rows that those before them do not span, and every row as a combination of those."""
    # The columns may be in any units.
    unit = rows / np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
    lengths, chosen, multiples = np.linalg.norm(unit, axis=1), list[int](), np.zeros((len(rows), len(rows)))
    for index, row in enumerate(unit):
        weights = np.linalg.lstsq(unit[chosen].T, row, rcond=None)[0]
        if np.linalg.norm(row - weights @ unit[chosen]) > _ROUNDING * lengths[index]:
            multiples[index, len(chosen)] = 1.0
            chosen.append(index)
        else:
            multiples[index, : len(chosen)] = _without_rounding(weights, lengths[index] / lengths[chosen])
    return rows[chosen], multiples[:, : len(chosen)]


def _require_always_true(left: Floats, text: str) -> None:
    """Check what is `left` of the condition once every coefficient is eliminated: sums over (1, sigma)."""
    if (left.max(axis=1, initial=0.0) <= 0).any():
        raise ModelError(
            f"No coefficients satisfy {text!r} with room to spare, so it has no prior probability. Check the "
            "directions of its inequalities. To test that a term is 0, leave it out of the formula."
        )
    if (left < 0).any():
        raise ModelError(
            f"The condition {text!r} holds for some values of sigma alone, but only coefficients can be restricted. "
            "Give every bound as a multiple of sigma, or none."
        )
