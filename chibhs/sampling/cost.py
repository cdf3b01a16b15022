"""Rough costs in time and memory, and the numbers of chains and draws that follow from them.

Times are in the seconds of a nominal core. They depend on sizes alone and never on the clock, so that a seed always
leads to the same choices and the same digits. The small coefficients in the formulas are rough seconds for each call,
row or matrix entry. Changing one can change a seeded result, but not what it estimates.
"""

import numpy as np

from chibhs.data.design import Design
from chibhs.errors import LimitError
from chibhs.model.levels import by_grouping, largest_grouping
from chibhs.model.model import Model

# A job that would need more is refused at once, rather than left to exhaust the machine.
MEMORY_LIMIT_BYTES = 8 * 2**30
# The effects of every grouping factor but the largest are factorised as one dense matrix, in cubic time.
MOST_DENSE_EFFECTS = 5000
# The nominal core's floating-point operations a second, in matrix products and factorisations.
_FLOPS = 3e10
# The cost of one row's log density, given its linear predictor.
_SECONDS_PER_DENSITY = 3e-8
# Dense products are much quicker for each entry, so they win up to this many cells for each nonzero one.
_CELLS_A_NONZERO = 12
# Up to this size they always win, since a sparse product has a large overhead.
_FEW_CELLS = 50_000
# The arithmetic wanted in a sweep of all the chains. It is about three times what a sweep spends on calling NumPy.
_ARRAY_SECONDS_A_SWEEP = 1.2e-3
# There are from 4 chains, so that they can be compared, to 32, since each must be warmed up.
_LOG2_CHAINS = (2, 5)
# A long run repays the warm-up of up to 128.
_LOG2_CHAINS_OF_LONG_RUN = (2, 7)
# The arithmetic wanted in a batch of independent draws, which is well above the cost of its calls of NumPy.
_BATCH_SECONDS = 2e-3
# The range of a batch's size. Its top bounds the memory, and the draws that are made and never used.
_BATCH_SIZES = (4, 192)


def arithmetic_seconds(flops: float, values: float = 0.0) -> float:
    """Return the cost of `flops` operations in products or factorisations, and of a pass over `values` numbers."""
    return flops / _FLOPS + 1e-9 * values


def factor_seconds(rows: int, width: int) -> float:
    """Return the cost of one chain's Gaussian conditional, from a sum of squares in this many rows and columns.

    With more columns than rows, that includes forming the rows x rows product which is then factorised.
    """
    product = rows * width * (rows / _FLOPS + 2e-9) if width > rows else 0.0
    return product + rescaling_seconds(rows, width)


def rescaling_seconds(rows: int, width: int) -> float:
    """Return the cost of the same conditional at another tau, which needs a new factor but no new product."""
    size = min(rows, width)
    return 2e-6 + 2e-5 * (width > rows) + 1e-7 * width + 3e-9 * size**2 + size**3 / (3 * _FLOPS)


def is_worth_filling(cells: int, nonzero: int) -> bool:
    """Say whether a sparse matrix's cross products are quicker from its dense form, which is then not much larger."""
    return cells <= max(_CELLS_A_NONZERO * nonzero, _FEW_CELLS)


def elimination_seconds(levels: int, width: int, rest: int, products: int) -> float:
    """Return the cost of integrating out one chain's group effects by block elimination.

    The largest factor has `levels` blocks of `width` effects. They have this many nonzero cross `products` with the
    `rest` of the columns, which are then factorised as a dense matrix.
    """
    rows = levels * width
    explaining = arithmetic_seconds(rows * rest**2, 4 * products)
    if not is_worth_filling(rows * rest, products):
        explaining = 1e-8 * products**2 / rows
    return 3e-6 + levels * (5e-9 if width == 1 else 4e-7 * width) + explaining + rescaling_seconds(rest, rest)


def _group_sizes(design: Design) -> tuple[int, int, int]:
    """Count the levels of the largest grouping factor, its effects for each level, and the effects of the others."""
    largest = largest_grouping(design)
    own = sum(term.width for term in by_grouping(design)[largest])
    return largest.size, own // largest.size, design.effect_count - own


def _effects_a_row(design: Design) -> int:
    return sum(len(term.basis) for term in design.groups)


def group_seconds(model: Model) -> float:
    """Estimate `elimination_seconds` from the design, before any products are formed. It is 0 with no group terms."""
    if not (design := model.design).groups:
        return 0.0
    (levels, width, others), largest = _group_sizes(design), largest_grouping(design)
    crossings = min(levels * others, design.n * (_effects_a_row(design) - width))
    has_numbers = any(part.levels is None for term in by_grouping(design)[largest] for part in term.parts)
    if model.likelihood.is_gaussian and design.weights is None and not (has_numbers or others):
        # Levels with the same number of rows are likely to be alike, and are then merged.
        levels = min(levels, len(np.unique(np.bincount(largest.codes))) * width * (design.p + 2))
    return elimination_seconds(levels, width, others + design.p + 2, width * (levels * (design.p + 2) + crossings))


def likelihood_seconds(model: Model) -> float:
    """Return the cost of one chain's linear predictor and log likelihood."""
    return model.design.n * (_SECONDS_PER_DENSITY + model.design.p * 5e-10 + _effects_a_row(model.design) * 2e-9)


def latent_seconds(model: Model, width: int) -> float:
    """Return the cost of one chain's latent variables, and of the weighted cross products of `width` columns."""
    if model.likelihood.is_gaussian:
        return 0.0
    gram = width * (width / _FLOPS + 1e-9) if width <= model.design.n else 0.0
    effects = _effects_a_row(model.design)
    return model.design.n * (model.likelihood.seconds_per_row + gram + 3e-9 * effects * (effects + width))


def chain_count(model: Model, long_run: bool = False) -> int:
    """Return a number of chains, a power of 2, that is enough to hide the cost of calling NumPy."""
    width = model.design.p + 1
    chain = factor_seconds(model.design.n, width) + latent_seconds(model, width) + group_seconds(model)
    doublings = np.round(np.log2(_ARRAY_SECONDS_A_SWEEP / chain))
    return int(
        2 ** (np.clip(doublings + 1, *_LOG2_CHAINS_OF_LONG_RUN) if long_run else np.clip(doublings, *_LOG2_CHAINS))
    )


def batch_size(seconds_a_draw: float) -> int:
    """Return a number of independent draws that is enough to hide the cost of calling NumPy."""
    return int(np.clip(_BATCH_SECONDS / seconds_a_draw, *_BATCH_SIZES))


def require_memory(model: Model, chains: int, kept_bytes: float = 0.0) -> None:
    """Raise a `LimitError` if the job is too large. `kept_bytes` is what the caller will store besides the chains."""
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


def survey_seconds(rows: int, columns: int) -> float:
    """Return the cost of the search for modes, which compares every column with every other."""
    return columns**2 * (1e-8 + 1e-10 * min(rows, columns))


def work_seconds(model: Model, columns: int, counts: tuple[int, int]) -> float:
    """Return one chain's cost with this many `columns`, for `counts` of (factorisations, draws of the latents)."""
    factors = factor_seconds(model.design.n, columns + 1) + group_seconds(model)
    return counts[0] * factors + counts[1] * latent_seconds(model, columns + 1)
