"""The refusal of models whose evidence is infinite, for which a sampler would still return a finite number.

There are three ways to diverge. The response may be fitted exactly, so that the likelihood grows without bound as sigma
falls to 0. A discrete or censored response may be separated, so that the likelihood stays level while a coefficient
with a flat prior grows. Or so few values may be known that the likelihood hardly falls as sigma grows.

Each case is decided by counting powers of the quantity s that grows, such as 1 / sigma. A scale whose chance of
exceeding s falls as s^-k costs k powers to make that large. An exact fit gains one power for each row beyond its rank,
and a separation gains one for each flat coefficient that it leaves free. The evidence is infinite if the gains reach
the costs.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, centred
from chibhs.data.design import Design, GroupTerm
from chibhs.errors import ModelError, listed
from chibhs.model.dependence import DEPENDENCE_TOLERANCE, surely_fits_anything, unit_columns
from chibhs.model.levels import by_grouping, effects_matrix, largest_grouping, left_by, sparse
from chibhs.model.model import Model
from chibhs.model.partial_fits import PartialResponse
from chibhs.model.priors.base import Prior
from chibhs.model.priors.laws import VariancePrior
from chibhs.model.separation import can_escape, pinned_rows

NOISE_REMEDY = "Use a noise prior that keeps sigma from 0, such as noise='inverse_gamma(shape=1, scale=1)'."
SLAB_REMEDY = "The prior 'regularized_horseshoe' has a slab that limits them."
_TERM_REMEDY = "Give the term a proper prior instead of 'flat', such as cauchy(scale=1)."
# Among more columns than rows, an exact fit is sought with at most this many, since each step is a least-squares fit.
_GREEDY_STEPS = 20
# The matrices whose rank is taken have entries near 1, so a singular value below this is rounding error.
_LEAST_SINGULAR_VALUE = 1e-7
# The most terms that a message names, so that it stays short enough to read.
_MOST_NAMES = 8
# The seed of the random matrices. It is not a small number, from which the data themselves may have been simulated.
_GENERIC_SEED = 0x9E3779B97F4A7C15


def require_finite_evidence(model: Model) -> None:
    """Raise a ModelError, with the cause and a remedy, if the model's evidence is found to be infinite."""
    if model.flat_terms:
        _require_determined_flat_terms(model)
    is_whole = (model.observed.is_exact & model.likelihood.confines(model.observed)).all()
    if model.flat_columns and (model.likelihood.open_sides(model.observed).any() or not is_whole):
        _require_bounded_flat_coefficients(model)
    if model.noise is not None and not is_whole:
        _require_bounded_noise(model, model.noise)
    if model.noise is not None and model.noise.reaches_zero and is_whole:
        _require_residual_noise(model, model.noise)
    elif model.likelihood.sharpening or (model.noise is not None and model.noise.reaches_zero):
        _require_no_partial_fit(model)


def _infinite(cause: str, remedy: str) -> ModelError:
    return ModelError(f"The evidence is infinite: {cause}. {remedy}")


def _names(design: Design) -> str:
    return listed(term.name for term in design.terms)


def _require_determined_flat_terms(model: Model) -> None:
    flat = model.design.subset(model.flat_terms)
    if np.linalg.matrix_rank(unit_columns(flat)[0], tol=DEPENDENCE_TOLERANCE) < flat.p:
        cause = f"the columns of {_names(flat)} are linearly dependent, so no data can pin their flat coefficients"
        raise _infinite(cause, _TERM_REMEDY)


def _intercept_remedy(model: Model) -> str:
    if model.likelihood.default_intercept.proper:
        return "Use the default intercept prior instead of 'flat'."
    scale = "in the response's units" if model.likelihood.has_linear_mean else "on the log scale"
    return f"Give the intercept a proper prior {scale}, such as intercept='normal(mean=0, sd=10)'."


def _require_bounded_noise(model: Model, noise: VariancePrior) -> None:
    """Refuse a response with too few known values to hold sigma back.

    As sigma grows, each row that is bounded on both sides costs a power of it, and each flat coefficient gains one.
    """
    law, data = model.likelihood, model.observed
    known = int(np.sum(law.confines(data) & (law.open_sides(data) == 0)))
    if known + noise.proper * noise.tail_power / law.spread_power <= model.flat_columns:
        values = f"only {known:,} value{'s that are' if known > 1 else ' that is'}" if known else "no value that is"
        shape = math.ceil((model.flat_columns - known + 1) * law.spread_power / 2)
        raise _infinite(
            f"{model.design.response.name!r} has {values} neither censored on one side nor a hurdle's zero, so "
            f"{noise.name} noise lets sigma grow without bound",
            f"Use a noise prior with a lighter tail, such as noise='inverse_gamma(shape={shape}, scale=1)'.",
        )


def _require_no_partial_fit(model: Model) -> None:
    """Refuse a fit that passes through every exact value and within every interval, if its gains repay its costs.

    The terms whose priors do not scale with sigma cost nothing, the others one power between them, and each group term
    its prior's tail power. A proper prior on sigma, or on what narrows the likelihood in its place, costs one more.
    """
    design, noise, response = model.design, model.noise, PartialResponse(model, _shuffled_rows(model.design))
    free = _with_terms(model, lambda prior: noise is None or prior.lets_sigma_reach_zero)
    unscaled = _with_terms(free, lambda prior: noise is None or not prior.scales_with_noise).design
    is_scaled = noise is not None and model.intercept.scales_with_noise
    # The cheapest of any that have the same columns comes last, and so is kept.
    nested = {
        own.p: (own, cost) for own, cost in [(free.design, 1), (unscaled, is_scaled), (design.subset([]), is_scaled)]
    }
    power = 0.0 if noise is None or model.group_prior is None else model.group_prior.tail_power
    groups = dict.fromkeys([(), *map(tuple, by_grouping(design).values()), design.groups])
    for terms, (own, cost) in product(groups, reversed(nested.values())):
        columns, effects = _columns(own, model.has_intercept), effects_matrix(terms) if terms else None
        if response.gains(columns, effects, cost + power * len(terms) + (noise is None or noise.proper)):
            names = [*(term.name for term in own.terms), *(term.spelling for term in terms)]
            fit = f"{design.response.name!r} is fitted exactly by {listed(names) if names else 'one value'}"
            if noise is None:
                cause = f"{fit}, which lets the {model.likelihood.sharpening} grow without bound"
                raise _infinite(cause, "Leave out any copy of the response, or use gaussian with inverse_gamma noise.")
            rows = "apart from its zeros" if model.observed.bounds is None else "as far as its censoring shows"
            raise _infinite(f"{fit}, {rows}, and {noise.name} noise lets sigma reach 0", NOISE_REMEDY)


def _shuffled_rows(design: Design) -> Ints:
    """Return the rows at random, but level by level, since a few whole levels overlap sooner than parts of many."""
    rows = np.random.default_rng(_GENERIC_SEED).permutation(design.n)
    return rows[np.argsort(largest_grouping(design).codes[rows], kind="stable")] if design.groups else rows


def _require_residual_noise(model: Model, noise: VariancePrior) -> None:
    """Refuse a response that can be fitted with sigma = 0, under a `noise` prior that lets sigma get there.

    It may be constant, or fitted exactly by terms or group terms. Under a likelihood with polynomial tails it is enough
    that many rows are tied, since each of the others costs only the tail index in powers of sigma.
    """
    design = model.design
    name = repr(design.response.name) + (" less the offset" if design.offset.any() else "")
    target = model.linear_response - design.offset
    rounding = 4 * np.finfo(float).eps * (np.linalg.norm(model.linear_response) + np.linalg.norm(design.offset))
    deviations = centred(target) if design.has_intercept else target
    if np.linalg.norm(deviations) <= rounding:
        raise _infinite(f"{name} is constant, and {noise.name} noise lets sigma reach 0", NOISE_REMEDY)

    tolerance = float(1e-12 * np.linalg.norm(deviations) + rounding)
    free = _with_terms(model, lambda prior: prior.lets_sigma_reach_zero)
    terms = _terms_that_fit_exactly(free, noise, deviations, tolerance) if free.design.p else []
    if terms := terms or _groups_that_fit_exactly(free, noise, deviations, tolerance):
        shown = ", ".join(terms[:_MOST_NAMES]) + (", ..." if len(terms) > _MOST_NAMES else "")
        cause = f"{name} is fitted exactly by {shown}, and {noise.name} noise lets sigma reach 0"
        raise _infinite(cause, f"Leave out any copy of the response. Otherwise: {NOISE_REMEDY}")

    for ties, cost, place in _ties(free, target) if np.isfinite(model.likelihood.tail_index) else ():
        # A proper prior with mass near 0 is worth one power of sigma.
        if ties - cost - noise.proper >= model.likelihood.tail_index * (design.n - ties):
            tied = f"{ties} of the {design.n} values of {name} are tied{place}"
            raise _infinite(f"{tied}, which {model.likelihood} fits with sigma = 0", NOISE_REMEDY)


def _ties(model: Model, target: Floats) -> Iterator[tuple[int, float, str]]:
    """Yield each way to fit tied rows exactly: by 0, by an intercept, or by one for each level of a factor.

    Each is the number of rows that it fits, the powers of sigma that it costs, and words that say where the ties are.
    """

    def most_alike(levels: Ints) -> int:
        cells, counts = np.unique(levels * len(repeats) + codes, return_counts=True)
        return int(np.maximum.reduceat(counts, np.flatnonzero(np.diff(cells // len(repeats), prepend=-1))).sum())

    design, is_scaled = model.design, model.intercept.scales_with_noise
    _, codes, repeats = np.unique(target, return_inverse=True, return_counts=True)
    most_repeats, tail_index = int(repeats.max()), model.likelihood.tail_index
    if is_scaled or not design.has_intercept:
        yield int(np.sum(target == 0)), 0, " at 0"
    if design.has_intercept:
        yield most_alike(np.zeros(design.n, dtype=np.intp)), 1 + is_scaled, ""
    unscaled = sum(t.width for t, p in zip(design.terms, model.term_priors, strict=True) if not p.scales_with_noise)
    for index, term in enumerate(design.terms):
        # With a knot at every value, a smooth and its line are a factor between them.
        own = [index, *(j for j, other in enumerate(design.terms if term.line else ()) if term.needs(other))]
        # Each level ties no more rows than the commonest value has, which is seldom enough to repay the others.
        if (most := (sum(design.terms[j].width for j in own) + 1) * most_repeats) < tail_index * (design.n - most):
            continue
        columns = design.matrix[:, design.columns_of(own)]
        if (levels := _levels_of(columns)).max() == columns.shape[1]:
            scaled = sum(design.terms[j].width for j in own if model.term_priors[j].scales_with_noise)
            cost = 1 + unscaled + scaled + bool(scaled)
            yield most_alike(levels), cost, f" within the levels of {term.name!r}"
    for group in design.groups:
        if not group.parts and model.group_prior is not None:
            cost = group.grouping.size + unscaled
            place = f" within the levels of {group.grouping.name!r}"
            yield most_alike(group.grouping.codes), cost + model.group_prior.tail_power, place


def _levels_of(columns: Floats) -> Ints:
    """Return an integer code for each row, which is the same for rows that are equal but for rounding."""
    mixed = columns @ np.sqrt(np.arange(2, 2 + columns.shape[1]) + np.pi)
    return np.unique(np.round(mixed / (np.abs(mixed).max() or 1.0), 10), return_inverse=True)[1]


def _with_terms(model: Model, is_kept: Callable[[Prior], bool]) -> Model:
    kept = [index for index, prior in enumerate(model.term_priors) if is_kept(prior)]
    return model if len(kept) == len(model.term_priors) else model.subset(kept)


def _groups_that_fit_exactly(model: Model, noise: VariancePrior, target: Floats, tolerance: float) -> list[str]:
    """Name group terms that fit the `target` exactly and leave enough rows spare to pay for their scales, if any do.

    Each grouping factor is tried with the fixed terms, and then all are together.
    """
    design, prior = model.design, model.group_prior
    if prior is None or not design.groups:
        return []
    ones = np.full((design.n, int(design.has_intercept)), design.n**-0.5)
    fixed = np.hstack([unit_columns(replace(design, weights=None))[0], ones])

    def is_exact(terms: Sequence[GroupTerm], columns: Floats) -> bool:
        return bool(terms) and bool(np.linalg.norm(left_by(terms, columns, target[:, None])) <= tolerance)

    choices = list(by_grouping(design).values())
    if len(choices) > 1:
        choices.append(list(design.groups))
    exact = [terms for terms in choices if is_exact(terms, fixed)]
    # What the fit can do without only uses up its spare rows.
    for terms, columns in product(exact, (ones, fixed)):
        if not is_exact(terms, columns):
            continue
        needed = terms
        for term in sorted(terms, key=lambda term: -term.width):
            fewer = [other for other in needed if other is not term]
            needed = fewer if is_exact(fewer, columns) else needed
        cost = math.ceil(len(needed) * prior.tail_power + noise.proper)
        if cost < design.n and _rank(left_by(needed, columns, _generic(design.n, cost))) == cost:
            return [*(term.spelling for term in needed), *(term.name for term in design.terms if columns is fixed)]
    return []


def _generic(rows: int, columns: int) -> Floats:
    """Return a fixed random matrix. Any other times this keeps its rank, as far as so many columns can show it."""
    return np.random.default_rng(_GENERIC_SEED).standard_normal((rows, columns))


def _rank(matrix: Floats) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=_LEAST_SINGULAR_VALUE)) if matrix.size else 0


def _terms_that_fit_exactly(model: Model, noise: VariancePrior, target: Floats, tolerance: float) -> list[str]:
    """Name terms that fit the `target` exactly with fewer than n - 1 independent columns, if any are found.

    A fit by n - 1 columns diverges only if their priors do not scale with sigma and the noise prior is improper. That
    case is refused here, with a message of its own.
    """
    design = model.design
    columns, _ = unit_columns(unweighted := replace(design, weights=None))
    term_of = np.repeat(np.arange(len(design.terms)), design.widths)

    def exact_fit(chosen: np.ndarray) -> tuple[list[str], int, Floats]:
        part = columns[:, chosen]
        slopes, _, rank, _ = np.linalg.lstsq(part, target, rcond=1e-11)
        residual = target - part @ slopes
        exact = rank < design.n - 1 and np.linalg.norm(residual) <= tolerance
        used = np.unique(term_of[chosen][exact & (np.abs(slopes) > 1e-8 * np.abs(slopes).max())])
        return [design.terms[index].name for index in used], int(rank), residual

    is_saturated = surely_fits_anything(unweighted)
    names, rank = ([], design.n - 1) if is_saturated else exact_fit(np.arange(design.p))[:2]
    if rank < design.n - 1:
        return names
    unscaled = np.flatnonzero(~np.repeat([prior.scales_with_noise for prior in model.term_priors], design.widths))
    if len(unscaled) and not noise.proper:
        if len(unscaled) < design.p:
            names, rank, _ = exact_fit(unscaled)
        if rank < design.n - 1 and names:
            return names
        # A Cauchy intercept must grow to complete the fit, unless the columns can stand in for it.
        is_free = not model.intercept.scales_with_noise or np.linalg.matrix_rank(design.matrix[:, unscaled]) == design.n
        if rank == design.n - 1 and is_free:
            kind = "flat or normal" if model.flat_terms else "normal"
            cause = f"{rank} independent columns fit all {design.n} rows, under {kind} slopes and {noise.name} noise"
            raise _infinite(cause, NOISE_REMEDY)
    if not any(prior.has_cauchy_local_scale for prior in model.term_priors):
        return []

    # All the columns together fit anything, so look for a few that do: wide terms alone, then greedily.
    for term in np.flatnonzero(design.widths > 1):
        if names := exact_fit(np.flatnonzero(term_of == term))[0]:
            return names
    chosen: list[int] = []
    residual = target
    while not names and len(chosen) < min(_GREEDY_STEPS, max(1, design.n // 2)):
        chosen.append(int(np.abs(residual @ columns).argmax()))
        names, _, residual = exact_fit(np.array(chosen))
    return names


def _require_bounded_flat_coefficients(model: Model) -> None:
    """Refuse a response that is separated in a direction along which the prior has infinite mass."""
    name, measure = model.design.response.name, model.likelihood.measure
    tried, signs = model.likelihood.confines(model.observed), model.likelihood.open_sides(model.observed)
    for sign, extreme in zip((-1, 1), measure.extremes, strict=False):
        if not model.intercept.proper and (signs[tried] == sign).all():
            raise _infinite(f"{name!r} is all {extreme}, under a flat intercept", _intercept_remedy(model))
    flat, outcomes = model.design.subset(model.flat_terms), measure.extremes[::-1]
    columns = _columns(flat, not model.intercept.proper)[tried]
    if _rank(columns) < model.flat_columns:
        cause = f"the rows of {name!r} that bear on the coefficients leave a flat coefficient free"
        raise _infinite(cause, _TERM_REMEDY if flat.p else _intercept_remedy(model))
    if not signs[tried].any():
        return
    if flat.p and can_escape(columns, signs[tried], np.random.default_rng(_GENERIC_SEED).permutation(len(columns))):
        side = f"only {' or only '.join(outcomes)} on one side of {_names(flat)}"
        raise _infinite(f"{name!r} has {side}, so a flat coefficient can grow without bound", _TERM_REMEDY)
    if (separating := _heavy_tails_that_separate(model, signs, tried)) is not None:
        first, second, *_ = *outcomes, f"other {measure.name}s"
        cause = (
            f"the {'terms and groups' if separating else 'predictors'} separate the {first} of {name!r} from "
            f"its {second}, under a flat {'term' if flat.p else 'intercept'} and the heavy tails of "
            f"{model.group_prior if separating else 'the other priors' if flat.p else model.prior}"
        )
        remedy = _TERM_REMEDY if flat.p else _intercept_remedy(model)
        is_shared = not separating and model.is_plain and model.prior.has_cauchy_tails
        raise _infinite(cause, f"{remedy} Or lighten the slopes' tails. {SLAB_REMEDY}" if is_shared else remedy)


def _heavy_tails_that_separate(model: Model, signs: Floats, tried: Bools) -> tuple[GroupTerm, ...] | None:
    """Find heavy-tailed priors that let the flat coefficients separate the response at a cost which they repay.

    The terms with Cauchy tails cost one power between them, and each group term costs its prior's tail power. `signs`
    has the direction in which each row's eta may run off, and `tried` marks the rows that bound it. The result is the
    group terms that take part, which may be none, or None if there is no such separation.
    """
    design, intercept = model.design, model.intercept
    flat = _columns(design.subset(model.flat_terms), not intercept.proper)
    heavy = _with_terms(model, lambda prior: prior.has_cauchy_tails or not prior.proper).design
    wider, free = _columns(heavy, not intercept.fixed_precision), flat.shape[1]
    power = np.inf if model.group_prior is None else model.group_prior.tail_power
    groups, has_heavy = design.groups if power <= free else (), wider.shape[1] > free
    if not groups and not has_heavy:
        return None
    rows = _shuffled_rows(design)
    rows = rows[tried[rows]]

    def leaves_free(columns: Floats, terms: Sequence[GroupTerm], cost: float, counted: Floats | None = None) -> bool:
        matrix = (
            sparse().hstack([sparse().csr_array(columns), effects_matrix(terms)], format="csr") if terms else columns
        )
        counted = matrix @ _generic(matrix.shape[1], free) if counted is None else counted
        return cost <= free and all(free - _rank(counted[own]) >= cost for own in pinned_rows(matrix, signs, rows))

    # Rows that all the columns leave pinned are pinned by any of them, which settles it for most data.
    if not leaves_free(wider, groups, min(power, 1.0) if has_heavy else power, counted=flat):
        return None
    for count in range(len(groups) + 1):
        for terms in combinations(groups, count):
            cost = count * power if count else 0.0
            if (count and leaves_free(flat, terms, cost)) or (has_heavy and leaves_free(wider, terms, cost + 1)):
                return terms
    return None


def _columns(design: Design, with_intercept: bool) -> Floats:
    """Return the design's columns, each scaled to a largest size of 1, as a linear programme needs."""
    columns = np.column_stack([centred(design.matrix), np.ones(design.n)]) if with_intercept else design.matrix
    scaled: Floats = columns / np.maximum(np.abs(columns).max(axis=0, initial=0.0), np.finfo(float).tiny)
    return scaled
