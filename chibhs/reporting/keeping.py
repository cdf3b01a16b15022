"""What a saved file has room for. Each function gives what is kept, and a note if that is not all."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.codec import encode
from chibhs.data.vetting import obstacles_to_saving
from chibhs.sampling.posterior.prediction import Mixture

# For a fit's draws, and again for those that predict.
MOST_SAVED_VALUES = 2_000_000
# Fewer draws than this cannot place a 95% interval, so they may take several times the room.
_FEWEST_DRAWS, _MOST_OVERRUN = 400, 5
_FIRST_TO_GO = ("effects", "lambda")
THINNED = "To stay small, the saved file predicts from"


def kept_draws(draws: Mapping[str, Floats]) -> tuple[dict[str, Floats] | None, str]:
    kept, reason = dict(draws), f"since there are more than {MOST_SAVED_VALUES:,} numbers"

    def is_too_large() -> bool:
        return sum(values.size for values in kept.values()) > MOST_SAVED_VALUES

    for name in _FIRST_TO_GO:
        if is_too_large():
            kept.pop(name, None)
    if is_too_large():
        return None, f"The saved file has no draws to show, {reason}."
    lost = " or ".join(repr(name) for name in draws if name not in kept)
    return kept, f"The saved file has no draws of {lost} to show, {reason}. It keeps the others." if lost else ""


def kept_mixture(mixture: Mixture, rows: int) -> tuple[Mixture, str]:
    """`rows` counts those that were fitted."""
    for predictor in mixture.predictors:
        for obstacle in obstacles_to_saving(predictor.coding, rows):
            return without_predictions(f"{obstacle}. To save a model that predicts, make that a column of the data")
        try:
            encode(predictor.coding)
        except TypeError:
            return without_predictions("a calculation in its formula keeps a value that is neither a number nor text")
    # A search's absent terms are zeros, which take almost no room.
    arrays = [values for each in mixture.predictors for values in (*each.arrays.values(), *each.correlations)]
    size = sum(np.count_nonzero(values) + values.size / 64 for values in arrays)
    if size <= MOST_SAVED_VALUES:
        return mixture, ""
    share = min(1.0, max(MOST_SAVED_VALUES / size, _FEWEST_DRAWS / mixture.draws))
    if share * size > _MOST_OVERRUN * MOST_SAVED_VALUES:
        return without_predictions("the model has too many coefficients and effects for their draws to be saved")
    thinned = replace(mixture, predictors=tuple(predictor.thinned(share) for predictor in mixture.predictors))
    note = (
        f"{THINNED} {thinned.draws:,} of the {mixture.draws:,} draws, so its "
        "predictions have a larger Monte Carlo error."
    )
    return thinned, note if share < 1 else ""


def without_predictions(obstacle: str) -> tuple[Mixture, str]:
    return Mixture(obstacle=obstacle), f"The saved file cannot predict: {obstacle}."
