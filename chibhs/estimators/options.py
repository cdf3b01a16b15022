"""How an evidence is to be estimated."""

import math
import numbers
from dataclasses import dataclass

from chibhs.errors import ModelError, nearest_hint, require_whole

METHODS = ("auto", "chib", "bridge", "exact", "textbook")


@dataclass(frozen=True)
class RunOptions:
    """The run options of the public calls, and two for internal use.

    `stream` names a further independent random stream for the same seed and model. `rough` stops after a short
    pilot, for ranking many models: its estimate is never marked reliable.
    """

    seed: int
    target_se: float = 0.05
    max_seconds: float | None = None
    method: str = "auto"
    verify: bool = False
    block_size: int | None = None
    stream: str = ""
    rough: bool = False

    def __post_init__(self) -> None:
        require_whole("seed", self.seed, 0)
        _require_positive("target_se", self.target_se)
        if self.max_seconds is not None:
            _require_positive("max_seconds", self.max_seconds)
        if self.method not in METHODS:
            raise ModelError(f"Unknown method {self.method!r}. {nearest_hint(str(self.method), METHODS)}")
        if self.block_size is not None:
            require_whole("block_size", self.block_size, 1)
            if self.method not in ("auto", "chib"):
                raise ModelError(f"block_size belongs to the method 'chib', not {self.method!r}.")


def _require_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive number, not {value!r}.")
