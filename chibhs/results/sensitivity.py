"""The result of `sensitivity`."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from chibhs.reporting.frames import sensitivity_frame
from chibhs.reporting.json_output import sensitivity_json
from chibhs.reporting.layout import Layout, Room
from chibhs.reporting.table_layouts import sensitivity_layout
from chibhs.results.base import Result
from chibhs.selection.records import SensitivityRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sensitivity(Result[SensitivityRecord]):
    """One comparison at each multiple of the scale of the slopes' prior."""

    @property
    def multipliers(self) -> list[float]:
        return list(self._record.multipliers)

    @property
    def winners(self) -> list[int]:
        """At each multiplier, the best model's position in the order asked for."""
        return list(self._record.winners)

    @property
    def winner_changes(self) -> bool:
        """True only for a change that the Monte Carlo error cannot explain."""
        return self._record.winner_changes

    @property
    def conclusion(self) -> str:
        return self._record.conclusion

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C left some of the work unfinished."""
        return any(table.interrupted for table in self._record.tables)

    def to_frame(self) -> pd.DataFrame:
        """One row for each multiplier and model. A model keeps its `position` throughout."""
        return sensitivity_frame(self._record)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The log Bayes factors against the prior's scale."""
        return self._draw("sensitivity", ax)

    def _json(self) -> dict[str, Any]:
        return sensitivity_json(self._record)

    def _layout(self, room: Room) -> Layout:
        return sensitivity_layout(self._record, room)
