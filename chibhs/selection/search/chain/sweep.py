"""One sweep of every chain: the scales, the indicators with the coefficients integrated out, then those."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.priors import half_cauchy
from chibhs.model.priors.g_priors import GPrior
from chibhs.sampling import approximation
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.cost import factor_seconds, latent_seconds, likelihood_seconds
from chibhs.sampling.moves import dispersion
from chibhs.sampling.moves.base import accept
from chibhs.sampling.problem import State
from chibhs.sampling.start import start
from chibhs.selection.search.chain import jumps
from chibhs.selection.search.chain.active import Active
from chibhs.selection.search.chain.scan import scan
from chibhs.selection.search.chain.target import Point, Setting, Target
from chibhs.selection.search.model_priors import BetaBinomial
from chibhs.variates.inverse_gamma import InverseGamma

Jump = Callable[[np.random.Generator, Target, Point], tuple[Point, Floats]]

_COLUMNS_IN_A_SCAN = 128
# Under a stand-in a scan is accepted or refused whole, so it is kept short.
_COLUMNS_IN_A_PROPOSAL = 12
_LOG_ANGLES = (np.log(0.2), np.log(np.pi / 2))


def make_sweep(rng: np.random.Generator, setting: Setting, terms: Bools) -> "IndicatorSweep":
    return (GSweep if isinstance(setting.problem.model.prior, GPrior) else ScaleSweep)(rng, setting, terms)


class IndicatorSweep(ABC):
    """Holds the chains' `point`. A call moves it, and gives a reading, as (3, chain, term).

    A reading's means are each term's probability of being held, and the two sides of its matched Bayes factor.
    """

    point: Point

    def __init__(self, rng: np.random.Generator, setting: Setting, terms: Bools) -> None:
        self.rng, self.setting, self.problem, self.chains = rng, setting, setting.problem, len(terms)
        free = len(setting.space.free)
        self.jumps: list[Jump] = [jumps.Swap(setting)] * min(1 + free // 40, 3) if free > 1 else []

    @abstractmethod
    def __call__(self) -> Floats: ...

    def warm_up(self, sweeps: int, proceed: Callable[[], bool]) -> None:
        for _ in range(sweeps):
            self()
            if not proceed():
                return

    @property
    def seconds(self) -> float:
        """The nominal cost of a sweep at the chains' present sizes."""
        p, terms = self.problem.p, len(self.setting.tilt)
        held = int((self.point.terms @ self.problem.widths).max()) + 2
        factors = (len(self.jumps) + 1 + p // _COLUMNS_IN_A_SCAN) * (factor_seconds(held, held) + 5e-9 * held**2)
        scans = p * (1e-8 * (held + min(p, _COLUMNS_IN_A_SCAN)) + held**2 * 1e-10)
        return 5e-4 + 3e-4 * len(self.jumps) + 5e-5 * terms + self.chains * (factors + scans)

    def _groups(self, columns: int) -> Iterator[Ints]:
        """The free terms in a random order, which makes a scan reversible, cut to about this many columns."""
        order = self.rng.permutation(self.setting.space.free)
        if len(order):
            count = -(-int(self.problem.widths[order].sum()) // columns)
            yield from np.array_split(order, min(count, len(order)))

    def _counted(self) -> Floats:
        """A reading from the indicators alone."""
        terms = self.point.terms
        return np.concatenate([terms[None], self.setting.space.matched_weights(terms)])

    def _collapsed(self, target: Target) -> Floats:
        """The scans and then the jumps, which leave the coefficients stale."""
        reading = np.zeros((3, *self.point.terms.shape))
        reading[0] = self.point.terms
        for order in self._groups(_COLUMNS_IN_A_SCAN):
            terms, reading[..., order] = scan(self.rng, target, target.active(self.point), self.point.terms, order)
            self.point = self.point._replace(terms=terms)
        current = target.log_evidence(target.active(self.point))
        for jump in self.jumps:
            moved, log_ratio = jump(self.rng, target, self.point)
            proposed = target.log_evidence(target.active(moved))
            accepted = accept(self.rng, log_ratio + proposed - current)
            self.point, current = moved.where(accepted, self.point), np.where(accepted, proposed, current)
        return reading


class GSweep(IndicatorSweep):
    """Under a g-prior everything but the indicators is integrated out, and the state is never used."""

    def __init__(self, rng: np.random.Generator, setting: Setting, terms: Bools) -> None:
        super().__init__(rng, setting, terms)
        problem, ones = self.problem, np.ones(len(terms))
        assert isinstance(problem.model.prior, GPrior)
        score, total = problem.model.prior.scorer(problem.n), problem.n * problem.response_variance
        self.target = Target(setting, problem.unweighted_squares, lambda squares, ranks: score(squares / total, ranks))
        self.point = Point(terms, State(np.zeros((len(terms), problem.p + 1)), ones, np.ones(terms.shape), ones))

    def __call__(self) -> Floats:
        return self._collapsed(self.target)


class ScaleSweep(IndicatorSweep):
    """For the other priors. An absent term's local scale is drawn from its prior.

    Given its latent variables a likelihood is Gaussian, and every update is exact. Where those are slow or
    absent, the same updates under a stand-in make proposals, which what the stand-in leaves out then judges.
    """

    def __init__(self, rng: np.random.Generator, setting: Setting, terms: Bools) -> None:
        super().__init__(rng, setting, terms)
        state, self.tuning = start(rng, self.problem, len(terms))
        self.point = Point(terms, state)
        if free := len(setting.space.free):
            # Where tau can make up for it, the number of terms is the slowest thing in the chain.
            is_slow = self.problem.has_global and isinstance(setting.space.model_prior, BetaBinomial)
            self.jumps += [jumps.Resize(setting)] * (min(1 + free // 5, 12) if is_slow else 1)
        if self.problem.has_global:
            self.jumps.append(jumps.step_global)
        if self.tuning.stand_in is None:
            self._draw_exactly(moves_terms=False)
        else:
            self._draw_coefficients(self._stand_in_target().active(self.point))

    def warm_up(self, sweeps: int, proceed: Callable[[], bool]) -> None:
        if self.tuning.stand_in is not None:
            # Far from where it was fitted a stand-in is so poor that no proposal would be accepted.
            for _ in range(3):
                self._collapsed(target := self._stand_in_target())
                self._draw_coefficients(target.active(self.point))
                self._update_scales()
        for length in (sweeps // 3, sweeps - sweeps // 3):
            states: list[State] = []

            def record(states: list[State] = states) -> bool:
                states.append(self.point.state)
                self._review_leaps()
                return proceed()

            super().warm_up(length, record)
            if self.tuning.stand_in is not None and states:
                self.tuning.stand_in = approximation.fit_to_draws(self.problem, states[len(states) // 3 :])
        self.tuning.freeze()

    def _review_leaps(self) -> None:
        """Leaps are among the jumps while tau is tiny."""
        if (shortlist := self.tuning.shortlist) is not None:
            shortlist.review(self.point.state)
            self.jumps = [jump for jump in self.jumps if not isinstance(jump, jumps.Leap)]
            self.jumps += [jumps.Leap(shortlist.information)] * (shortlist.size * shortlist.is_needed)

    @property
    def seconds(self) -> float:
        problem, alone = self.problem, super().seconds
        total = (alone + self.chains * latent_seconds(problem, problem.p + 1)) * self.tuning.augments
        if self.tuning.stand_in is not None:
            proposals = 3 + len(self.jumps) + problem.p // _COLUMNS_IN_A_PROPOSAL
            total += 2 * alone + proposals * (3e-4 + self.chains * likelihood_seconds(problem))
        return total

    def __call__(self) -> Floats:
        problem = self.problem
        if problem.has_dispersion and problem.model.noise is None:
            self._set(dispersion.update_size(self.rng, problem, self.point.state, self.tuning.size_walk))
        estimates = []
        if self.tuning.augments:
            self._update_scales()
            estimates.append(self._draw_exactly())
        if self.tuning.stand_in is not None:
            self._update_scales()
            self._propose()
            estimates.append(self._counted())
        mean: Floats = np.mean(estimates, axis=0)
        return mean

    def _set(self, state: State) -> None:
        self.point = self.point._replace(state=state)

    def _update_scales(self) -> None:
        problem, (terms, state) = self.problem, self.point
        energy = problem.energy(state)
        if (prior := problem.local_prior) is not None:
            scaled = np.where(terms, energy / state.global_variance[:, None], 1.0)
            given = prior.update(self.rng, state.local_variance, scaled, problem.widths)
            state = state._replace(local_variance=np.where(terms, given, prior.draw(self.rng, terms.shape)))
        if problem.has_global and problem.shrinkage is not None:
            total, squared_scale = (energy / state.local_variance).sum(axis=1), problem.shrinkage.scale**2
            law = half_cauchy.conditional(self.rng, state.global_variance, squared_scale, terms @ problem.widths, total)
            state = state._replace(global_variance=law.draw(self.rng))
        self._set(state)

    def _draw_coefficients(self, active: Active) -> None:
        state = self.point.state
        noise = np.sqrt(self.problem.noise_variance(state))[:, None] * self.rng.standard_normal(active.held.shape)
        self._set(state._replace(coefficients=active.coefficients(noise)))

    def _draw_exactly(self, moves_terms: bool = True) -> Floats:
        rng, problem, state = self.rng, self.problem, self.point.state
        quadratic = problem.unweighted_squares if problem.is_gaussian else self._augmented()
        shape, scale = (0.0, 0.0) if problem.model.noise is None else dispersion.noise_prior_form(rng, problem, state)

        def log_fit(squares: Floats, ranks: Ints) -> Floats:
            if problem.noise_factors_out:
                return -(shape + (problem.n - 1) / 2) * np.log(scale + squares / 2)
            return squares * halves

        halves = -0.5 / problem.noise_variance(state)
        target = Target(self.setting, quadratic, log_fit)
        reading = self._collapsed(target) if moves_terms else self._counted()
        active = target.active(self.point)
        if problem.noise_factors_out:
            law = InverseGamma(shape + (problem.n - 1) / 2, scale + active.squares / 2)
            self._set(self.point.state._replace(dispersion=law.draw(rng)))
        self._draw_coefficients(active)
        if problem.model.noise is not None and not problem.noise_factors_out:
            state, scaled = self.point.state, active.held[:, :-1] * problem.slopes_scale_with_noise
            energy = np.vecdot(active.precision[:, :-1] * scaled, state.coefficients[:, :-1] ** 2)
            law = InverseGamma(
                shape + (problem.n + scaled.sum(axis=1)) / 2,
                scale + (quadratic(state.coefficients) + energy) / 2,
            )
            self._set(state._replace(dispersion=law.draw(rng)))
        return reading

    def _augmented(self) -> Quadratic:
        problem, state = self.problem, self.point.state
        eta = problem.eta(state.coefficients)
        response, weights = problem.likelihood.augment(self.rng, problem.observed, eta, state.dispersion[:, None])
        return Quadratic(problem.columns, np.atleast_2d(response - problem.eta_at_origin), weights)

    def _stand_in_target(self) -> Target:
        assert self.tuning.stand_in is not None
        return Target(self.setting, self.tuning.stand_in, lambda squares, ranks: -squares / 2)

    def _propose(self) -> None:
        """The coefficients follow each proposal with their whitened noise fixed, so the remainder changes little."""
        rng, target = self.rng, self._stand_in_target()
        active = target.active(self.point)
        noise = active.whiten(self.point.state.coefficients, rng.standard_normal(active.held.shape))
        remainder = approximation.remainder(self.problem, target.quadratic, self.point.state)

        def judge(moved: Point, after: Active, new_noise: Floats, log_ratio: Floats | float = 0.0) -> Bools:
            nonlocal noise, remainder
            state = moved.state._replace(coefficients=after.coefficients(new_noise))
            proposed = approximation.remainder(self.problem, target.quadratic, state)
            accepted = accept(rng, log_ratio + proposed - remainder)
            self.point = Point(moved.terms, state).where(accepted, self.point)
            noise, remainder = (
                np.where(accepted[:, None], new_noise, noise),
                np.where(accepted, proposed, remainder),
            )
            return accepted

        angles: Sequence[Floats] = [np.array(np.pi / 2), np.exp(rng.uniform(*_LOG_ANGLES, (self.chains, 1)))]
        for angle in angles:
            judge(self.point, active, np.cos(angle) * noise + np.sin(angle) * rng.standard_normal(noise.shape))
        for order in self._groups(_COLUMNS_IN_A_PROPOSAL):
            moved = self.point._replace(terms=scan(rng, target, active, self.point.terms, order)[0])
            if not judge(moved, active := target.active(moved), noise).all():
                active = target.active(self.point)
        current = target.log_evidence(active)
        for jump in self.jumps:
            moved, log_ratio = jump(rng, target, self.point)
            proposed = target.log_evidence(after := target.active(moved))
            current = np.where(judge(moved, after, noise, log_ratio + proposed - current), proposed, current)
