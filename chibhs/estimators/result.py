"""What an estimator returns. These are plain values, so they can be saved and sent between processes."""

from dataclasses import dataclass

from chibhs.numerics.importance import Diagnostics


@dataclass(frozen=True)
class Ordinate:
    """One term of Chib's identity: log evidence = likelihood + priors - posteriors.

    `part` is "likelihood", "prior" or "posterior". Neighbouring posterior terms share draws, so their errors
    do not add in quadrature. `overlap` is near 1 for an easy rung and near 0 for a hard one.
    """

    part: str
    block: str
    log_density: float
    se: float = 0.0
    draws: int = 0
    overlap: float = 1.0

    @property
    def contribution(self) -> float:
        return -self.log_density if self.part == "posterior" else self.log_density


@dataclass(frozen=True)
class Estimate:
    """A log evidence with its Monte Carlo standard error.

    `reliable` is False if that error cannot be believed, and `warnings` then say why. `ordinates` are the terms of
    Chib's identity, `verification` is a second method's estimate, and `notes` describe the posterior's modes.
    """

    log_evidence: float
    se: float
    method: str
    reliable: bool = True
    warnings: tuple[str, ...] = ()
    ordinates: tuple[Ordinate, ...] = ()
    diagnostics: Diagnostics | None = None
    verification: "Estimate | None" = None
    notes: tuple[str, ...] = ()
