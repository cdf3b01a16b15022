"""Small data sets that ship with the package. CREDITS.md gives their sources and licences."""

from importlib.resources import files
from typing import TYPE_CHECKING

from chibhs.errors import DataError, nearest_hint

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE_NAMES = (
    "diabetes",
    "election",
    "doctor_visits",
    "indomethacin",
    "decisions",
    "recall",
    "prostate",
    "spending",
    "bcg",
)


def example(name: str) -> "pd.DataFrame":
    """A fresh copy of an example data set.

    - `diabetes`: 442 patients; the continuous response `y` is the disease's progress after a year.
    - `election`: 944 voters in the 1996 US election; the binary response `vote` is Clinton or Dole.
    - `doctor_visits`: 505 records of a health insurance experiment; the response `visits` is a count.
    - `indomethacin`: 602 patients of a randomised trial; the binary response is `pancreatitis`.
    - `decisions`: 3,988 response times `rt`, from 14 patients who were each tested in four conditions.
    - `recall`: a simulated memory experiment, with 12 repeated measures of `score` for each of 30 subjects.
    - `prostate`: 312 men after surgery for cancer; the `months` to its return are censored where `recurred` is 0.
    - `spending`: 564 people of the health insurance experiment; a year's medical `dollars` are 0 for a fifth of them.
    - `bcg`: 13 trials of a vaccine against tuberculosis, each with a `log_risk_ratio` and its `se`.

    Args:
        name: one of those.

    Returns:
        A DataFrame.
    """
    import pandas as pd  # The command's help lists the names, and should not wait for it.

    if not isinstance(name, str) or name not in EXAMPLE_NAMES:
        raise DataError(f"There is no example {name!r}. {nearest_hint(str(name), EXAMPLE_NAMES)}")
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
