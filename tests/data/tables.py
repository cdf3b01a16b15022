"""A small table, and shorthands for the design tests."""

import numpy as np
import pandas as pd

from chibhs.data.build import build_designs


def table(n=24):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.uniform(1, 5, size=n),
            "z": rng.normal(size=n),
            "f": np.resize(["b", "c", "a"], n),
            "g": np.resize(["u", "u", "v", "u", "v"], n),
        }
    )


def design(formula, data=None, **options):
    return build_designs([formula], table() if data is None else data, **options)[0]


def term_names(formula, data=None, **options):
    return [term.name for term in design(formula, data, **options).terms]


def unit(column):
    centred = np.asarray(column, dtype=float) - np.mean(column)
    return centred / np.linalg.norm(centred)


def gram(built):
    """X X', which is all that an evidence sees of a term's basis."""
    return built.matrix @ built.matrix.T
