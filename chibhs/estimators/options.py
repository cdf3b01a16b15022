"""How an evidence is to be estimated."""

from dataclasses import dataclass

from chibhs.errors import ModelError


@dataclass(frozen=True)
class RunOptions:
    """The run options of the public calls, and two for internal use.

    A checkpoint's keys are made from these fields and leave out those at their defaults, so no name or default here may
    change.

    Args:
        target_se: the Monte Carlo standard error that is wanted of the log evidence.
        verify: whether to check the estimate against a second method.
        block_size: the number of blurred copies that each rung of Chib's ladder pins, or None to have it chosen.
        stream: names a further independent random stream for the same seed and model.
        rough: whether to stop after a short pilot, for ranking many models. The chains' estimate is then never marked
            reliable.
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
        if self.block_size is not None and self.method not in ("auto", "chib"):
            raise ModelError(f"block_size belongs to the method 'chib', not {self.method!r}.")
