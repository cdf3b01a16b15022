"""Where a job runs. None of this changes its result."""

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from chibhs.errors import ModelError


@dataclass(frozen=True)
class Execution:
    """`jobs` is the most cores to use: None or -1 for all, -2 for all but one. A small job uses one anyway.

    `client` is a Dask Client or a scheduler's address, and takes the place of `jobs`. `checkpoint` is a
    folder. `progress` is called with the fraction done.
    """

    jobs: int | None = None
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: Callable[[float], None] | None = None

    def __post_init__(self) -> None:
        jobs = self.jobs
        if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, numbers.Integral) or not jobs):
            raise ModelError(f"jobs must be a number of cores, or -1 for all of them, not {jobs!r}.")
        if not (self.client is None or isinstance(self.client, str) or hasattr(self.client, "get_executor")):
            raise ModelError(f"client must be a Dask Client or a scheduler's address, not {self.client!r}.")
