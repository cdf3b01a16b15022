"""The posterior of the indicators and the scales, with the coefficients integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.model import Model
from chibhs.model.priors.normal import Normal
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State
from chibhs.selection.search.chain.active import Active
from chibhs.selection.search.space import Space

# From the least sum of squares and the number of columns held, the part of the log density that depends on them.
LogFit = Callable[[Floats, Ints], Floats]


class Point(NamedTuple):
    """The terms that each chain holds, and its state. An absent term's coefficients are 0."""

    terms: Bools
    state: State

    def where(self, chains: Bools, other: "Point") -> "Point":
        return Point(np.where(chains[:, None], self.terms, other.terms), self.state.where(chains, other.state))


class Setting:
    """What stays the same throughout a chain. Slopes are measured from 0, which is where an absent one lies."""

    def __init__(self, model: Model, space: Space) -> None:
        self.space, self.mean = space, np.zeros(model.design.p + 1)
        if isinstance(model.prior, Normal):
            self.mean[:-1] = model.prior.mean
            self.problem = Problem(replace(model, prior=replace(model.prior, mean=0.0)))
        else:
            self.problem = Problem(model)
        self.is_related = (space.needs | space.needs.T).sum(axis=0) > 0
        self.has_slope_precision = self.problem.shrinkage is not None or isinstance(model.prior, Normal)
        # Extra log odds of holding each term. Only the runs that weigh one model have any.
        self.tilt = np.zeros(len(self.problem.widths))

    def columns(self, terms: Bools) -> Bools:
        """The coefficients that are held, with the intercept last."""
        return np.column_stack([np.repeat(terms, self.problem.widths, axis=1), np.ones(len(terms), dtype=bool)])


@dataclass(frozen=True, eq=False)
class Target:
    """Given a likelihood that is Gaussian in the coefficients: the true one, an augmented one, or a stand-in."""

    setting: Setting
    quadratic: Quadratic
    log_fit: LogFit

    def active(self, point: Point) -> Active:
        setting = self.setting
        precision = setting.problem.precision(point.state)
        return Active(self.quadratic, setting.columns(point.terms), precision, setting.mean)

    def log_evidence(self, active: Active) -> Floats:
        """Of each chain's subset given its scales, up to a constant."""
        held = active.held[:, :-1]
        total = self.log_fit(active.squares, held.sum(axis=1))
        if self.setting.has_slope_precision:
            prior = 0.5 * np.vecdot(np.log(active.precision[:, :-1]), held)
            total = total + prior - active.half_log_determinant
        return total

    def log_model_prior(self, terms: Bools) -> Floats:
        total: Floats = self.setting.space.log_prior(terms) + terms @ self.setting.tilt
        return total
