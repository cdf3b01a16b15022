"""A Gaussian model with a few scales. Its coefficients and effects integrate out, and cubature does the rest."""

from collections.abc import Iterator

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import ModelError
from chibhs.estimators.ascent import Summit, summits
from chibhs.estimators.budget import Budget
from chibhs.estimators.cubature import MOST_DIMENSIONS, Integral, Integrand, LatticeSampler, trapezoid
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.model import Model
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.algebra.restricted import Restricted
from chibhs.sampling.cost import CALL_SECONDS
from chibhs.sampling.integral import integrated_noise, log_gaussian_integral, log_prior_of_scales
from chibhs.sampling.problem import Problem, State, pool
from chibhs.sampling.warm_up import require_noise_left
from chibhs.variates.systematic import systematic_sample

# Under a shrinkage prior, more terms than this can make modes that only the chains' survey finds.
_MOST_SHRUNK_TERMS = 3
# What the trapezoid rule needs in one and two dimensions, and the nominal seconds that `auto` will give it.
_GRID_POINTS, _MOST_GRID_WORK = (1, 60, 2000), 1.0
# Standard errors, as scales: of a term that is as good as gone, and of one that is left alone.
_GONE, _UNSHRUNK, _UNSHRUNK_GROUPS = 0.1, 1e7, 100.0
# A term has a rival if the others make up this much of its loss, and the fit is then no further behind than this.
_MADE_UP_NATS, _RIVAL_NATS, _MOST_RIVALLED = 3.0, 15.0, 8
_RIDGE_DROP, _WAKING_LOG_SCALES = 1.5, np.arange(-2.0, 3.0, 0.5)
_BATCH_EFFECTS, _DRAWING_WORK, _FEWEST_SCALE_DRAWS = 250_000, 0.3, 128


def count_scales(model: Model) -> int:
    """Of a Gaussian model, with sigma unless that integrates out."""
    priors = [*model.term_priors, model.intercept]
    tau = model.prior.global_scale if model.shared_terms else None
    is_conjugate = model.noise is not None and model.noise.conjugate is not None
    has_sigma = not is_conjugate or model.region is not None or any(prior.fixed_precision for prior in priors)
    own = sum(prior.local_scale is not None for prior in priors)
    return own + len(model.design.groups) + (tau is not None and tau.fixed is None) + has_sigma


def is_collapsible(model: Model) -> bool:
    return isinstance(model.likelihood, Gaussian) and count_scales(model) <= MOST_DIMENSIONS


def suits_cubature(model: Model) -> bool:
    """Whether `auto` should try it first. A plain shrinkage or normal prior is left to the chains."""
    shrunk = len(model.shared_terms) if model.prior.local_scale is not None else 0
    is_whitened = model.prior.whitened_length(model.design.n) is not None
    return (is_whitened or not model.is_plain) and shrunk <= _MOST_SHRUNK_TERMS and is_collapsible(model)


def require_collapsible(model: Model) -> None:
    if not is_collapsible(model):
        raise ModelError(
            f"The method 'qmc' needs the gaussian likelihood and at most {MOST_DIMENSIONS} scales, where a term with "
            "a local scale and a group term have one each. Use method='auto'."
        )


def integrate(
    rng: np.random.Generator, integrand: Integrand, found: list[Summit], target_se: float, most_grid_work: float
) -> Integral:
    """By quadrature where that is within reach."""
    count = integrand.dimensions
    if not integrand.uniforms and not count:
        return Integral(float(integrand(np.zeros((1, 0)))[0]))
    if not integrand.uniforms and count < len(_GRID_POINTS) and len(found) == 1:
        is_affordable = _GRID_POINTS[count] * integrand.seconds <= most_grid_work
        if is_affordable and (exact := trapezoid(integrand, found[0])) is not None:
            return exact
    return LatticeSampler(rng, integrand, found).integrate(target_se)


def collapsed_evidence(
    rng: np.random.Generator, problem: Problem, method: str, target_se: float, budget: Budget
) -> Integral:
    """Of the model, times the posterior probability of its region. The method "qmc" never takes quadrature."""
    posterior = _ScalePosterior(problem, budget)
    most_grid_work = {"exact": np.inf, "qmc": 0.0}.get(method, _MOST_GRID_WORK)
    return integrate(rng, posterior, posterior.modes(), target_se, most_grid_work)


def collapsed_draws(rng: np.random.Generator, problem: Problem, count: int) -> State | None:
    """Scales resampled from the cubature's points, and exact draws given them. None if that needs a chain after all."""
    if problem.region is not None:
        return None
    posterior = _ScalePosterior(problem, Budget())
    # Where a factorisation is costly, each serves several draws.
    repeats = -(-count // int(max(_DRAWING_WORK / posterior.seconds, _FEWEST_SCALE_DRAWS)))
    distinct = -(-count // repeats)
    points = np.zeros((distinct, 0))
    if posterior.dimensions:
        sampler = LatticeSampler(rng, posterior, posterior.modes())
        while not (found := sampler.integral()).doubt and sampler.log_weights.size < distinct / 2:
            sampler.double()
        if found.doubt:
            return None
        chances = np.exp(sampler.log_weights - sampler.log_weights.max()).ravel()
        points = sampler.points.reshape(len(chances), -1)[rng.permutation(systematic_sample(rng, chances, distinct))]
    size = max(1, min(posterior.batch_size, _BATCH_EFFECTS // (1 + problem.model.design.effect_count)))
    batches = (points[start : start + size] for start in range(0, distinct, size))
    return pool([state for some in batches for state in posterior.completed(rng, some, repeats)]).select(slice(count))


class _ScalePosterior(Integrand):
    """Of the logs of: tau lambda_j for each term with a local scale, the group scales, tau and sigma."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._noise, self._terms = (
            problem,
            integrated_noise(problem),
            np.flatnonzero(problem.local.exist),
        )
        self._places = np.append(self._terms, len(problem.widths) + np.arange(len(problem.groups)))
        self._own = len(self._places)
        contrasts = 0 if problem.region is None else len(problem.region.contrasts)
        seconds = (problem.factor_seconds(problem.blank_state(1)) - CALL_SECONDS * (not problem.is_dense)) + 1e-6
        dimensions = self._own + problem.has_global + (self._noise is None)
        self.has_funnel = problem.has_global and bool(problem.shares_global[self._terms].any())
        super().__init__(dimensions, max(contrasts - 1, 0), seconds, budget)

    def _state(self, points: Floats) -> State:
        problem, variances = self._problem, np.exp(2 * points)
        state = problem.blank_state(len(points))._replace(group_variance=variances[:, len(self._terms) : self._own])
        if problem.has_global:
            state = state._replace(global_variance=variances[:, self._own])
        if self._noise is None:
            state = state._replace(dispersion=variances[:, -1])
        shared = np.where(problem.shares_global[self._terms], state.global_variance[:, None], 1.0)
        state.local_variance[:, self._terms] = variances[:, : len(self._terms)] / shared
        return state

    def _log_density(self, points: Floats, uniforms: Floats) -> Floats:
        problem, state = self._problem, self._state(points)
        conditional = problem.condition(problem.unweighted_squares, problem.precision(state), state)
        total = log_prior_of_scales(problem, state, self._noise)
        total += log_gaussian_integral(problem, state, conditional, self._noise)
        if self._noise is None:
            total += np.log(2)  # From the density of log sigma^2 to that of log sigma.
        if isinstance(law := conditional.of_coefficients, Restricted):
            total += law.contrasts.log_probability(uniforms, np.sqrt(state.dispersion))
        return total

    def completed(self, rng: np.random.Generator, points: Floats, repeats: int) -> Iterator[State]:
        problem, state = self._problem, self._state(points)
        law = problem.condition(problem.unweighted_squares, problem.precision(state), state)
        for _ in range(repeats):
            if self._noise is not None:
                state = state._replace(dispersion=self._noise.posterior(problem.freedom, law.squares).draw(rng))
            yield state.with_linear(law.draw(rng, np.sqrt(state.dispersion), np.zeros(0)))

    def modes(self) -> list[Summit]:
        """From the unshrunk fit, from the priors' own scales, and from each fit in which a rival replaces a term."""
        if not self.dimensions:
            return []
        problem, errors = self._problem, self._standard_errors()
        free = np.log(errors * np.where(np.arange(len(errors)) < len(problem.widths), _UNSHRUNK, _UNSHRUNK_GROUPS))
        unshrunk = self._fitted(free[None], errors)[0]
        tau = problem.global_scale and (problem.global_scale.fixed or problem.global_scale.scale)
        typical = np.append(
            problem.local.typical * np.where(problem.shares_global, tau or 1.0, 1.0), problem.groups.typical
        )
        shrunk = self._point(np.log(np.minimum(typical, errors))[None], np.array([problem.response_variance or 1.0]))[0]
        found = summits(self, [unshrunk, shrunk])
        require_noise_left(problem, self._state(found[0].point[None]))
        gone, tried = np.minimum(typical, _GONE * errors), list[Summit]()
        while len(tried) < _MOST_RIVALLED and (left := [m for m in found if not any(m is each for each in tried)]):
            tried.append(left[0])
            found = summits(self, [*self._rivals(left[0], free, errors, gone), *self._woken(left[0], errors)], found)
        return found

    def _woken(self, mode: Summit, errors: Floats) -> Iterator[Floats]:
        """Starts beyond a valley, where a scale that its prior holds far below its standard error has grown."""
        log_errors = np.log(errors[self._places])
        for place in np.flatnonzero(mode.point[: self._own] < log_errors + _WAKING_LOG_SCALES[0]):
            line = np.tile(mode.point, (len(_WAKING_LOG_SCALES), 1))
            line[:, place] = log_errors[place] + _WAKING_LOG_SCALES
            heights = self(line)
            risen = np.where(np.diff(heights, prepend=np.inf) > 0, heights, -np.inf)
            if risen.max() > mode.height - _RIVAL_NATS:
                yield line[risen.argmax()]

    def ridges(self, modes: list[Summit]) -> list[Floats]:
        """The data fix only the sum of rival groups' variances. On each ridge, one of them has nearly all of it."""
        pairs, points = np.array(self._problem.groups.rivals, dtype=np.intp) + len(self._terms), []
        for place in np.unique(pairs):
            point, rivals = modes[0].point.copy(), np.unique(pairs[(pairs == place).any(axis=1)])
            whole = 0.5 * log_sum_exp(2 * point[rivals])
            point[rivals] = np.minimum(point[rivals], whole - _RIDGE_DROP)
            point[place] = whole
            is_new = all(mode.distance(point) > 1 for mode in modes)
            if is_new and self(point[None])[0] > modes[0].height - _RIVAL_NATS:
                points.append(point)
        return points

    def _rivals(self, best: Summit, free: Floats, errors: Floats, gone: Floats) -> Iterator[Floats]:
        """Starts with two rival group scales exchanged; and without one term, where others can do most of its work."""
        if self._own + self._problem.has_global < 2:
            return
        for pair in np.array(self._problem.groups.rivals, dtype=np.intp) + len(self._terms):
            exchanged = best.point.copy()
            exchanged[pair] = exchanged[pair[::-1]]
            yield exchanged
        places, own = self._places, np.arange(self._own)
        dropped, without = np.tile(best.point, (self._own, 1)), np.tile(free, (self._own, 1))
        dropped[own, own] = without[own, places] = np.log(gone[places])
        matters = np.flatnonzero((losses := self(dropped)) < best.height - _MADE_UP_NATS)
        if len(matters):
            refitted = self._fitted(without[matters], errors)
            refitted[np.arange(len(matters)), matters] = np.log(gone[places[matters]])
            heights = self(refitted)
            yield from refitted[
                heights > np.maximum(losses[matters] + _MADE_UP_NATS, best.height - _RIVAL_NATS - self._own)
            ]

    def _standard_errors(self) -> Floats:
        """Over sigma, of one coefficient of each term and then of one effect of each group scale, were it alone."""
        problem = self._problem
        lengths = np.maximum(np.einsum("ij,ij->j", problem.columns.matrix, problem.columns.matrix), 1e-200)
        information = [problem.sum_by_term(lengths[None, :-1])[0] / problem.widths]
        if problem.group_columns is not None:
            information.append(problem.group_columns.squared_lengths)
        if problem.groups.has_intercept:
            information.append(lengths[-1:])
        errors: Floats = 1 / np.sqrt(np.concatenate(information))
        return errors

    def _point(self, log_scales: Floats, noise_variance: Floats) -> Floats:
        """From the log of a scale for each term and group."""
        problem, terms = self._problem, len(self._problem.widths)
        parts = [log_scales[:, self._terms], log_scales[:, terms:]]
        if problem.has_global:
            shared = log_scales[:, :terms][:, problem.shares_global]
            parts.append((shared.mean if problem.model.prior.local_scale else shared.max)(axis=1, keepdims=True))
        if self._noise is None:
            parts.append(0.5 * np.log(noise_variance)[:, None])
        return np.hstack(parts)

    def _fitted(self, log_scales: Floats, errors: Floats) -> Floats:
        """The points whose scales are the sizes of the coefficients and effects that these scales give."""
        problem, total = self._problem, np.full(len(log_scales), self._problem.response_variance or 1.0)
        if problem.groups.has_intercept:
            log_scales = log_scales + np.log(_UNSHRUNK) * (np.arange(len(errors)) == len(errors) - 1)
        state = self._state(self._point(log_scales, total))
        law = problem.condition(problem.unweighted_squares, problem.precision(state), state)
        freedom = max(problem.n - problem.p - 1 - state.effects.shape[1], problem.n / 4)
        variance = np.maximum(law.squares / freedom, 1e-24 * total)
        state = state.with_linear(law.draw(None, np.sqrt(total), np.zeros(0)))._replace(dispersion=variance)
        energies = problem.energy(state) / problem.widths
        if problem.groups:
            energies = np.hstack([energies, problem.group_energy(state) / problem.groups.widths])
        self.budget.spend(2 * len(log_scales) * self.seconds)
        return self._point(0.5 * np.log(energies + errors**2 / 4), variance)
