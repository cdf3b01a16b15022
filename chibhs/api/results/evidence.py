"""The result of `evidence`."""

from typing import TYPE_CHECKING

import pandas as pd

from chibhs.api.results.base import OneModel
from chibhs.reporting import frames
from chibhs.results.records import EvidenceRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Evidence(OneModel[EvidenceRecord]):
    """One model's log evidence, with its Monte Carlo error."""

    @property
    def log_evidence(self) -> float:
        """The natural log of the marginal likelihood."""
        return self._record.estimate.log_evidence

    @property
    def se(self) -> float:
        """The Monte Carlo standard error of `log_evidence`; 0 for an exact value."""
        return self._record.estimate.se

    @property
    def method(self) -> str:
        return self._record.estimate.method

    @property
    def ordinates(self) -> pd.DataFrame:
        """Each term of Chib's identity, with its error and draws. `contribution` sums to `log_evidence`."""
        return self._flagged(frames.ordinates_frame(self._record.estimate))

    @property
    def verification(self) -> pd.DataFrame | None:
        """After `verify=True`, the estimates of the two methods side by side."""
        estimate = self._record.estimate
        return None if estimate.verification is None else frames.verification_frame(estimate, estimate.verification)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """What each term of Chib's identity adds to the log evidence."""
        return self._draw("ordinates", ax)

    def to_frame(self) -> pd.DataFrame:
        """One row."""
        return frames.evidence_frame(self._record)
