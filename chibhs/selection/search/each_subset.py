"""Draws over the subsets from the posterior of each, where that is quick or they cannot share one chain."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.model import Model
from chibhs.sampling.environment import random_stream
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.averaging import draw_mixture, mixture_doubts
from chibhs.selection.search.family import draws_to_keep, indices
from chibhs.variates.systematic import systematic_sample

_NEGLIGIBLE = 1e-7


def can_share_a_chain(model: Model) -> bool:
    """Not if a term's prior depends on which others are in: through a g-prior's covariance, or a region's mass."""
    is_whitened = model.r_squared_form is None and model.prior.whitened_length(model.design.n) is not None
    return model.region is None and not (is_whitened and len(model.shared_terms) > 1)


def draw_each_subset(model: Model, subsets: Bools, probabilities: Floats, seed: int) -> tuple[Draws, list[str]]:
    """In the columns of the full model and in a random order; and any reasons to doubt the fits' chains."""
    design, count, rng = model.design, draws_to_keep(model), random_stream(seed, model.identity, "search")
    weighted = [
        (model.subset(indices(subsets[row])), probabilities[row]) for row in np.flatnonzero(probabilities > _NEGLIGIBLE)
    ]
    parts, places = (
        draw_mixture(weighted, seed=seed, draws=count),
        {term.name: j for j, term in enumerate(design.terms)},
    )
    chances = np.concatenate(
        [np.full(len(draws.dispersion), weight / len(draws.dispersion)) for draws, weight in parts]
    )
    chosen, widened = rng.permutation(systematic_sample(rng, chances, count)), []
    for draws, _ in parts:
        widened.append(np.zeros((len(draws.dispersion), design.p + 1)))
        widened[-1][:, [*design.columns_of(places[term.name] for term in draws.model.design.terms), -1]] = (
            draws.coefficients
        )

    def joined(name: str) -> Floats:
        values: Floats = np.concatenate([getattr(draws, name) for draws, _ in parts])[chosen]
        return values

    effects, scales = (joined(name) if design.groups else None for name in ("effects", "group_scales"))
    notes = parts[0][0].notes
    found = Draws(
        model, 1, 0, np.vstack(widened)[chosen], joined("dispersion"), notes=notes, effects=effects, group_scales=scales
    )
    return found, mixture_doubts(parts)
