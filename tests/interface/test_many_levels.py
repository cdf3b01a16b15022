"""The progress bar and the memory plan of a fit cover its summaries."""

import tracemalloc

import numpy as np
import pytest

import chibhs
from chibhs.sampling import cost
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior import summary
from chibhs.selection.running import planning

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")]
LEVELS, DRAWS = 1500, 2000


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(LEVELS), 3)
    return {"g": g, "x": rng.normal(size=len(g)), "y": rng.normal(size=LEVELS)[g] + rng.normal(size=len(g))}


def test_the_bar_moves_through_the_summaries(data, monkeypatch):
    fractions, at_chunks, rank_normalize = [0.0], [], summary.rank_normalize
    monkeypatch.setattr(summary, "rank_normalize", lambda x: at_chunks.append(fractions[-1]) or rank_normalize(x))
    chibhs.fit("y ~ x + (1 | g)", data, draws=DRAWS, seed=1, progress=fractions.append)
    first, second, third = at_chunks[-3:]
    assert 0 < first < second < third < 0.9
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "y ~ x + (0 + x | g)"])
def test_the_plan_covers_the_peak(data, formula, monkeypatch):
    # Few rows are checked, so that the draws and their summaries decide the peak.
    monkeypatch.setattr("chibhs.sampling.posterior.check.MOST_ROWS", 200)
    monkeypatch.setattr(summary, "CHUNK_VALUES", 100_000)
    monkeypatch.setattr(planning, "CHUNK_VALUES", 100_000)
    named_draws = summary.named_draws
    monkeypatch.setattr("chibhs.api.fitting.named_draws", lambda draws: tracemalloc.reset_peak() or named_draws(draws))
    chibhs.fit(formula, data, draws=16, warmup=2, seed=1)  # It imports what the next needs.
    tracemalloc.start()
    try:
        post = chibhs.fit(formula, data, draws=DRAWS, warmup=10, seed=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    planned = planning.fit_bytes(post._live.model, FitOptions(seed=1, draws=DRAWS))
    assert planned / 1.5 < peak < planned
    monkeypatch.setattr(cost, "MEMORY_LIMIT_BYTES", peak)
    with pytest.raises(chibhs.LimitError, match="memory"):
        chibhs.fit(formula, data, draws=DRAWS, seed=1)


@pytest.mark.parametrize("level", [0.5, 0.95, 1 - 1e-16])
def test_the_intervals_are_numpys_quantiles(level):
    values = np.random.default_rng(1).standard_t(2, size=(102, 5))
    found = [(each.lower, each.upper) for each in summary.summarise("abcde", values, 2, level)]
    assert np.array_equal(found, np.quantile(values, summary.interval_probabilities(level), axis=0).T)
