"""Posterior draws in the data's own units, and their summaries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from chibhs.arrays import Bools, Floats
from chibhs.data.design import Design, GroupTerm, correlated
from chibhs.errors import ModelError
from chibhs.model.correlation import between_terms
from chibhs.model.parameters import GLOBAL, LOCAL, NOISE, SLAB
from chibhs.numerics.budget import Progress
from chibhs.numerics.diagnostics import effective_sample_size, rank_normalize, split_rhat
from chibhs.sampling.posterior.draws import Draws

INTERCEPT, CORRELATIONS = "Intercept", "cor"
# The draws that have a summary of their own, or none. All the others are listed after the coefficients.
SUMMARISED_APART = ("intercept", "beta", "lambda", "group_sd", "effects")
# Draws are summarised in chunks of about this many values, since ranks and sorting each need a copy.
CHUNK_VALUES = 1_000_000
# A fit is doubted if any R-hat is above this, at which about a tenth of a variance lies between the half-chains.
_RHAT_LIMIT = 1.05
# With fewer effective draws than this, the Monte Carlo error of a mean is over a tenth of the posterior sd.
LEAST_ESS = 100


@dataclass(frozen=True)
class ParameterSummary:
    """One parameter's posterior. `lower` and `upper` bound a central interval.

    `ess` and the split `rhat` are computed from normalised ranks (Vehtari and others, 2021), so heavy tails do no harm.
    """

    name: str
    mean: float
    sd: float
    lower: float
    upper: float
    ess: float
    rhat: float


def interval_probabilities(level: float) -> tuple[float, float]:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def named_draws(draws: Draws) -> dict[str, Floats]:
    """Return the draws in the data's units, under the names that users see.

    They are `intercept` and `beta`, the likelihood's parameters by their titles, and any `tau` or `g`, `slab` and
    `lambda`. With group terms there are also `group_sd`, with a column for each term, `effects` and any `cor`.
    """
    model, values = draws.model, draws.values
    intercept, beta = model.design.to_data_units(draws.coefficients[:, -1], draws.coefficients[:, :-1])
    named = {"intercept": intercept if model.has_intercept else np.zeros(len(intercept)), "beta": beta}
    named |= {each.title: each.reported(values[each.name], intercept) for each in model.likelihood_parameters}
    if GLOBAL in values:
        length = model.prior.whitened_length(model.design.n)
        named |= {"tau": np.sqrt(values[GLOBAL])} if length is None else {"g": values[GLOBAL] * length**2}
    if SLAB in values:
        named["slab"] = np.sqrt(values[SLAB])
    if LOCAL in values:
        named["lambda"] = np.sqrt(values[LOCAL])
    if not model.design.groups:
        return named
    # The sd of a number's slope is for one of its own units, as its effects are.
    units = [term.basis[0, 0] if len(term.basis) == 1 and not term.has_factor else 1.0 for term in model.design.groups]
    sd = draws.group_scales * units * (named["sigma"][:, None] if NOISE in values else 1.0)
    if matrices := draws.correlations:
        named[CORRELATIONS] = np.hstack(list(map(_between_effects, _bracketed(model.design), matrices)))
    return named | {"group_sd": sd, "effects": _effects_in_data_units(model.design, draws.effects)}


def _bracketed(design: Design) -> list[list[GroupTerm]]:
    return [[design.groups[place] for place in places] for places in correlated(design.groups)]


def _pairs(terms: Sequence[GroupTerm]) -> Bools:
    return between_terms(np.array([len(term.basis) for term in terms])).T


def _between_effects(terms: Sequence[GroupTerm], matrices: Floats) -> Floats:
    """Return the correlations of different terms' effects as they are reported, which for a factor is by level."""
    basis = block_diag(*(term.basis / np.abs(term.basis).max(axis=1, keepdims=True) for term in terms))
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    correlations: Floats = (basis @ matrices @ basis.T)[:, _pairs(terms)]
    return correlations


def correlation_labels(design: Design) -> list[str]:
    """Return the label of each column of `cor`, such as "1, dose | subject"."""
    labels = []
    for terms in _bracketed(design):
        names = [name or "1" for term in terms for name in term.column_names]
        labels += [f"{names[i]}, {names[j]} | {terms[0].grouping.name}" for i, j in np.argwhere(_pairs(terms))]
    return labels


def has_effects_in_data_units(design: Design) -> bool:
    """Whether the effects are sampled as they are reported, as group intercepts are."""
    return all(np.array_equal(term.basis, np.eye(len(term.basis))) for term in design.groups)


def _effects_in_data_units(design: Design, effects: Floats) -> Floats:
    """Convert the group effects. They may fill most of the memory, so they are copied once at most."""
    if has_effects_in_data_units(design):
        return effects.view()
    converted, step = np.empty(effects.shape), max(1, CHUNK_VALUES // effects.shape[1])
    for (term, own), (_, target) in zip(design.by_group(effects), design.by_group(converted), strict=True):
        for start in range(0, len(own), step):
            part = own[start : start + step]
            target[start : start + step] = (part.reshape(-1, len(term.basis)) @ term.basis.T).reshape(part.shape)
    return converted


def group_names(design: Design) -> tuple[list[str], list[str]]:
    """Return the names of the columns of `group_sd`, and those of the columns of `effects`."""
    effects = [
        f"{column or '1'} | {term.grouping.name}[{level}]"
        for term in design.groups
        for level in term.grouping.levels
        for column in term.column_names
    ]
    return [f"sd({term.name})" for term in design.groups], effects


def summarise(
    names: Sequence[str], values: Floats, chains: int, level: float = 0.95, progress: Progress | None = None
) -> list[ParameterSummary]:
    """Summarise each column of `values`, which is (draws, names) with the chains one after another."""
    parameters: list[ParameterSummary] = []
    step = max(1, CHUNK_VALUES // len(values))
    for start in range(0, len(names), step):
        chunk = np.ascontiguousarray(values[:, start : start + step])  # So that rounding ignores the layout.
        # Sorting each parameter's draws is several times as quick as the partition that quantile makes of columns.
        ordered = np.sort(np.ascontiguousarray(chunk.T))
        scores = rank_normalize(chunk.reshape(chains, -1, chunk.shape[1]).swapaxes(0, 1))
        columns = (
            chunk.mean(axis=0),
            chunk.std(axis=0, ddof=min(1, len(chunk) - 1)),
            *(_quantile(ordered, probability) for probability in interval_probabilities(level)),
            effective_sample_size(scores),
            np.minimum(split_rhat(scores), 1e6),
        )
        rows = np.column_stack(columns).tolist()
        parameters += [
            ParameterSummary(name, *row) for name, row in zip(names[start : start + step], rows, strict=True)
        ]
        if progress is not None:
            progress(len(parameters) / len(names))
    return parameters


def _quantile(ordered: Floats, probability: float) -> Floats:
    """Return a quantile of each sorted row, as `numpy.quantile` defines it."""
    below, fraction = divmod(probability * (ordered.shape[1] - 1), 1)
    neighbours: Floats = np.quantile(ordered[:, int(below) : int(below) + 2], fraction, axis=1)
    return neighbours


def intercept_name(slope_names: Sequence[str]) -> str:
    return INTERCEPT if INTERCEPT not in slope_names else f"({INTERCEPT})"


def summarise_fit(
    named: dict[str, Floats],
    slope_names: Sequence[str],
    entries: Mapping[str, Sequence[str]],
    chains: int,
    level: float = 0.95,
    progress: Progress | None = None,
) -> tuple[list[ParameterSummary], list[ParameterSummary]]:
    """Summarise the coefficients, with the intercept first, and each entry of the other parameters that vary.

    `entries` has labels for some vectors' entries. Those of any other are numbered.
    """
    coefficients = summarise([intercept_name(slope_names)], named["intercept"][:, None], chains, level)
    coefficients += summarise(slope_names, named["beta"], chains, level, progress)
    scalars = []
    for name, values in named.items():
        if name not in SUMMARISED_APART and np.ptp(values) > 0:
            own = entries.get(name) or range(1, values[0].size + 1)
            labels = [name] if values.ndim == 1 else [f"{name}[{entry}]" for entry in own]
            scalars += summarise(labels, values.reshape(len(values), -1), chains, level)
    return coefficients, scalars


def entries_of(scalars: Sequence[ParameterSummary]) -> dict[str, list[str]]:
    """Return the labels of each vector's entries, from the names that `summarise_fit` gave them."""
    entries: dict[str, list[str]] = {}
    for name, bracket, label in (scalar.name.partition("[") for scalar in scalars):
        if bracket:
            entries.setdefault(name, []).append(label[:-1])
    return entries


def summarise_groups(
    named: dict[str, Floats],
    name: str,
    names: Sequence[str],
    chains: int,
    level: float = 0.95,
    progress: Progress | None = None,
) -> tuple[ParameterSummary, ...]:
    """Summarise `group_sd` or `effects`, as `name` says. A model without group terms has neither."""
    return tuple(summarise(names, named[name], chains, level, progress)) if names else ()


def convergence_warnings(parameters: Sequence[ParameterSummary]) -> tuple[str, ...]:
    """Warn of the worst R-hat, or else of the fewest effective draws. There is no warning if both are sound."""
    worst, thinnest = max(parameters, key=lambda item: item.rhat), min(parameters, key=lambda item: item.ess)
    if worst.rhat > _RHAT_LIMIT:
        return (
            f"The chains, which began far apart, disagree about {worst.name!r} (R-hat {worst.rhat:.3g}; it should "
            f"be below {_RHAT_LIMIT}). Raise draws, thin or warmup.",
        )
    if thinnest.ess < LEAST_ESS:
        return (f"{thinnest.name!r} has only {thinnest.ess:.0f} effective draws. Raise draws or thin.",)
    return ()
