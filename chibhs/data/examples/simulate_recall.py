"""The recipe of the simulated example data `recall`. Running it writes recall.csv again."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

SUBJECTS, LISTS = 30, 2
# The mean score by method and delay. Quizzing is no better at first, but is forgotten more slowly.
MEANS = {"quiz": {"day": 62.0, "hour": 70.0, "week": 56.0}, "reread": {"day": 58.0, "hour": 71.0, "week": 46.0}}
SD_OF_SUBJECT, SD_BY_DELAY, SD_OF_NOISE = 7.0, 3.0, 5.0


def simulate() -> pd.DataFrame:
    """The room has no effect on anybody."""
    rng, rows = np.random.default_rng(1), []
    for subject in range(SUBJECTS):
        method, ability = list(MEANS)[subject % 2], rng.normal(0, SD_OF_SUBJECT)
        for delay in ("hour", "day", "week"):
            mean = MEANS[method][delay] + ability + rng.normal(0, SD_BY_DELAY)
            for room, _ in product(("same", "other"), range(LISTS)):
                rows.append((f"s{subject + 1:02}", method, delay, room, round(rng.normal(mean, SD_OF_NOISE))))
    return pd.DataFrame(rows, columns=["subject", "method", "delay", "room", "score"])


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("recall.csv"), index=False, lineterminator="\n")
