"""Predictions as a DataFrame."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from chibhs.sampling.environment import resolve_seed
from chibhs.sampling.posterior import Draws
from chibhs.sampling.prediction import predict


def prediction_frame(
    parts: Sequence[tuple[Draws, float]], new_data: Any, seed: int, level: float, offset: Any, trials: Any
) -> pd.DataFrame:
    """One row for each new row, with the index of the new data where they have one."""
    columns = predict(parts, new_data, seed=resolve_seed(seed), level=level, offset=offset, trials=trials)
    return pd.DataFrame(columns, index=new_data.index if isinstance(new_data, pd.DataFrame) else None)
