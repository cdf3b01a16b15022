"""Rough costs, in the seconds of a nominal core. They depend on sizes alone, so that a seed reproduces."""

import numpy as np

from chibhs.data.design import Design
from chibhs.errors import LimitError
from chibhs.model.levels import by_grouping, largest_grouping
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.model import Model

# What a few dozen calls of NumPy cost, however small their arrays.
CALL_SECONDS = 1e-4
MEMORY_LIMIT_BYTES = 8 * 2**30
# The effects of every grouping factor but the largest are factorised as one dense matrix.
MOST_DENSE_EFFECTS = 5000
_FLOPS = 3e10
_SECONDS_PER_DENSITY = 3e-8
# About three times what a sweep spends on calling NumPy.
_ARRAY_SECONDS_A_SWEEP = 1.2e-3
_BATCH_SECONDS, _LARGEST_BATCH = 2e-3, 192


def arithmetic_seconds(flops: float, values: float = 0.0) -> float:
    """Of matrix products or factorisations, and of passes over this many numbers in memory."""
    return flops / _FLOPS + 1e-9 * values


def factor_seconds(rows: int, width: int) -> float:
    """One chain's Gaussian conditional, from a sum of squares in this many rows and columns."""
    product = rows * width * (rows / _FLOPS + 2e-9) if width > rows else 0.0
    return product + rescaling_seconds(rows, width)


def rescaling_seconds(rows: int, width: int) -> float:
    """The same for another tau."""
    size = min(rows, width)
    return 2e-6 + 2e-5 * (width > rows) + 1e-7 * width + 3e-9 * size**2 + size**3 / (3 * _FLOPS)


def is_worth_filling(cells: int, nonzero: int) -> bool:
    """Whether a sparse matrix's cross products are quicker from its dense form, which is then not much larger."""
    return cells <= max(12 * nonzero, 50_000)


def elimination_seconds(levels: int, width: int, rest: int, products: int) -> float:
    """Of one chain's group effects: blocks of this `width`, which have this many nonzero `products` with the rest."""
    rows = levels * width
    explaining = arithmetic_seconds(rows * rest**2, 4 * products)
    if not is_worth_filling(rows * rest, products):
        explaining = 1e-8 * products**2 / rows
    return 3e-6 + levels * (5e-9 if width == 1 else 4e-7 * width) + explaining + rescaling_seconds(rest, rest)


def _group_sizes(design: Design) -> tuple[int, int, int]:
    """The levels of the largest grouping factor, its effects for each level, and the effects of the others."""
    largest = largest_grouping(design)
    own = sum(term.width for term in by_grouping(design)[largest])
    return largest.size, own // largest.size, design.effect_count - own


def _effects_a_row(design: Design) -> int:
    return sum(len(term.basis) for term in design.groups)


def group_seconds(model: Model) -> float:
    """One chain's elimination of the group effects."""
    if not (design := model.design).groups:
        return 0.0
    (levels, width, others), largest = _group_sizes(design), largest_grouping(design)
    crossings = min(levels * others, design.n * (_effects_a_row(design) - width))
    has_numbers = any(part.levels is None for term in by_grouping(design)[largest] for part in term.parts)
    if isinstance(model.likelihood, Gaussian) and design.weights is None and not (has_numbers or others):
        # Levels with as many rows are likely to be alike, and are then merged.
        levels = min(levels, len(np.unique(np.bincount(largest.codes))) * width * (design.p + 2))
    return elimination_seconds(levels, width, others + design.p + 2, width * (levels * (design.p + 2) + crossings))


def likelihood_seconds(model: Model) -> float:
    """One chain's log likelihood."""
    return model.design.n * (_SECONDS_PER_DENSITY + model.design.p * 5e-10 + _effects_a_row(model.design) * 2e-9)


def latent_seconds(model: Model, width: int) -> float:
    """One chain's latent variables, and its weighted cross products."""
    if isinstance(model.likelihood, Gaussian):
        return 0.0
    gram = width * (width / _FLOPS + 1e-9) if width <= model.design.n else 0.0
    effects = _effects_a_row(model.design)
    return model.design.n * (model.likelihood.seconds_per_row + gram + 3e-9 * effects * (effects + width))


def chain_count(model: Model, long_run: bool = False) -> int:
    """Enough chains to hide the cost of calling NumPy. Each must be warmed up, which only a long run repays."""
    width = model.design.p + 1
    chain = factor_seconds(model.design.n, width) + latent_seconds(model, width) + group_seconds(model)
    doublings = np.round(np.log2(_ARRAY_SECONDS_A_SWEEP / chain))
    return int(2 ** (np.clip(doublings + 1, 2, 7) if long_run else np.clip(doublings, 2, 5)))


def batch_size(seconds_a_draw: float) -> int:
    """Enough independent draws to hide the cost of calling NumPy."""
    return int(np.clip(_BATCH_SECONDS / seconds_a_draw, 4, _LARGEST_BATCH))


def require_memory(model: Model, chains: int, kept_bytes: float = 0.0) -> None:
    """Refuse at once a job that is too large. `kept_bytes` is what the caller will store besides."""
    n, width = model.design.n, model.design.p + 1
    squares = (5 if width > n else 3) * (chains + 1)  # A wide conditional also keeps its product, for steps in tau.
    needed = kept_bytes + 8.0 * (6 * n * width + squares * min(n, width) ** 2 + 12 * chains * (n + width))
    if model.design.groups or model.region is not None:
        needed += 8.0 * 4 * chains * width**2
    if model.design.groups:
        _require_few_dense_effects(model.design)
        levels, block, others = _group_sizes(model.design)
        needed += 8.0 * chains * (6 * (others + width) ** 2 + (2 * n + 6 * levels * block) * (block + width))
    if needed > MEMORY_LIMIT_BYTES:
        raise LimitError(
            f"This job, with {n:,} rows and {width - 1:,} columns, needs about {needed / 2**30:,.1f} GB of "
            f"memory; the limit is {MEMORY_LIMIT_BYTES // 2**30} GB. Use fewer columns, rows, chains or draws."
        )


def _require_few_dense_effects(design: Design) -> None:
    if (others := _group_sizes(design)[2]) > MOST_DENSE_EFFECTS:
        raise LimitError(
            f"Beside those of {largest_grouping(design).name!r}, which may be any number, the group terms have "
            f"{others:,} effects; the limit is {MOST_DENSE_EFFECTS:,}. Use fewer group terms, slopes or levels."
        )
