"""A result from its saved file."""

from typing import Any

from chibhs.api.results.base import FilePath, Sensitivity
from chibhs.api.results.comparison import Comparison
from chibhs.api.results.evidence import Evidence
from chibhs.api.results.fit import Fit
from chibhs.api.results.search import Search
from chibhs.reporting.saved import read_saved
from chibhs.results.records import EvidenceRecord, FitRecord, SearchRecord, SensitivityRecord, TableRecord

_WRAPPERS = {
    EvidenceRecord: Evidence,
    TableRecord: Comparison,
    SearchRecord: Search,
    SensitivityRecord: Sensitivity,
}


def load(path: FilePath) -> Any:
    """The Evidence, Comparison, Search, Fit or Sensitivity that `save` wrote as JSON. No code is run.

    It can do all that it could before, except predict. A damaged file, or a newer format, raises DataError.
    """
    saved = read_saved(path)
    record, provenance, sensitivity = saved.record, saved.provenance, saved.sensitivity
    if isinstance(record, FitRecord):
        return Fit(record, provenance, saved.draws, _sensitivity=sensitivity)
    return _WRAPPERS[type(record)](record, provenance, _sensitivity=sensitivity)
