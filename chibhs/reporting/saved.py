"""The saved form of a result: JSON with a format version.

Every later release must open these files whole. A new field of a record therefore needs a default; any other
change needs a new version and a migration here. tests/fixtures/saved holds a file of each kind and version.
"""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chibhs.arrays import Floats
from chibhs.codec import decode, encode
from chibhs.errors import DataError
from chibhs.reporting.json_output import strict_json
from chibhs.results.records import (
    EvidenceRecord,
    FitRecord,
    Provenance,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)

FORMAT = "chibhs-result"
FORMAT_VERSION = 1
MOST_SAVED_VALUES = 2_000_000
_KINDS: dict[str, type[Any]] = {
    "evidence": EvidenceRecord,
    "compare": TableRecord,
    "search": SearchRecord,
    "fit": FitRecord,
    "sensitivity": SensitivityRecord,
}


@dataclass(frozen=True, eq=False)
class Saved:
    record: Any
    provenance: Provenance
    sensitivity: SensitivityRecord | None = None
    draws: dict[str, Floats] | None = None


def can_keep(draws: Mapping[str, Floats]) -> bool:
    return sum(values.size for values in draws.values()) <= MOST_SAVED_VALUES


def dumps(saved: Saved, summary: Mapping[str, Any]) -> str:
    """`summary` is what `--json` prints. It is there for other programs, and is not read back."""
    kind = next(name for name, cls in _KINDS.items() if isinstance(saved.record, cls))
    parts = {
        "record": encode(saved.record),
        "provenance": encode(saved.provenance),
        "sensitivity": encode(saved.sensitivity),
        "draws": saved.draws and {name: _listed(values) for name, values in saved.draws.items()},
    }
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind, **summary}
    lines = [f"{json.dumps(key)}: {strict_json(value)}" for key, value in head.items()]
    return "{\n" + ",\n".join([*lines, f'"saved": {json.dumps(parts, allow_nan=False)}']) + "\n}\n"


def _listed(values: Floats) -> Any:
    return values.tolist() if np.isfinite(values).all() else encode(values.tolist())


def read_saved(path: str | os.PathLike[str]) -> Saved:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a saved result, not {type(path).__name__}.")
    name = os.fspath(path)
    content = _read_json(name)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError(
            f"{name!r} is not a saved chibhs result. Write one with save('FILE.json') or --out FILE.json; "
            "what --json prints cannot be loaded."
        )
    version = content.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise DataError(
            f"{name!r} has format version {version}, which is newer than this release of chibhs reads "
            f"({FORMAT_VERSION}). Upgrade chibhs."
        )
    try:
        return _decoded(content)
    except DataError as error:
        raise DataError(f"{name!r} is damaged: {error}") from None


def _read_json(name: str) -> Any:
    try:
        with Path(os.path.expanduser(name)).open("rb") as file:
            # A large data file, named by mistake, is refused without being read.
            start = file.read(4096)
            if start and b"{" not in start[:64]:
                return None
            return json.loads(start + file.read())
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name!r} is damaged or cut short: it is not valid JSON ({error}).") from None


def _decoded(content: dict[str, Any]) -> Saved:
    version, kind, parts = (content.get(key) for key in ("format_version", "kind", "saved"))
    if type(version) is not int or version < 1:
        raise DataError("its format version is not a whole number from 1.")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise DataError(f"its kind should be one of {', '.join(_KINDS)}.")
    if not isinstance(parts, dict):
        raise DataError("it lacks the object 'saved'.")
    record = decode(_KINDS[kind], parts.get("record"))
    study = None if parts.get("sensitivity") is None else decode(SensitivityRecord, parts["sensitivity"])
    for fault in (*_faults(record), *_faults(study)):
        raise DataError(fault)
    has_draws = isinstance(record, FitRecord) and parts.get("draws") is not None
    draws = _decoded_draws(parts["draws"], record) if has_draws else None
    return Saved(record, decode(Provenance, parts.get("provenance")), study, draws)


def _faults(record: object) -> Iterator[str]:
    """What the types alone do not rule out, and a report relies on."""
    if isinstance(record, TableRecord):
        if not record.rows:
            yield "a table has no rows."
        for row in record.rows:
            if row.estimate is not None and None in (row.log_bayes_factor, row.probability):
                yield "a row lacks its Bayes factor or probability."
            if row.estimate is not None:
                yield from _faults(EvidenceRecord(row.model, row.estimate, record.seed))
    elif isinstance(record, EvidenceRecord):
        if not (np.isfinite(record.estimate.log_evidence) and 0 <= record.estimate.se < np.inf):
            yield "a log evidence or its error is out of range."
    elif isinstance(record, SearchRecord):
        if len(record.size_probabilities) != len(record.size_prior_probabilities):
            yield "the posterior and prior of the size differ in length."
        if not record.table.interrupted:
            yield from _faults(record.table)
    elif isinstance(record, FitRecord):
        if not record.coefficients or not 0 < record.chains <= record.draws or record.draws % record.chains:
            yield "the fit has no coefficients, or its draws do not divide into its chains."
    elif isinstance(record, SensitivityRecord):
        if not 0 < len(record.tables) == len(record.multipliers) == len(record.winners):
            yield "the multipliers and their tables differ in number."
        if not all(0 < multiplier < np.inf for multiplier in record.multipliers):
            yield "a multiplier is out of range."
        if len({frozenset(row.position for row in table.rows) for table in record.tables}) > 1:
            yield "the tables hold different models."
        for table in record.tables:
            yield from _faults(table)


def _decoded_draws(stored: object, record: FitRecord) -> dict[str, Floats]:
    if not isinstance(stored, dict) or not {"intercept", "beta"} <= stored.keys():
        raise DataError("its draws lack 'intercept' or 'beta'.")
    widths = {"beta": (len(record.coefficients) - 1,), "lambda": (len(record.model.terms),)}
    draws = {}
    for name, values in stored.items():
        shape = (record.draws, *widths.get(name, ()))
        try:
            draws[name] = np.array(values, dtype=np.float64)
        except (ValueError, TypeError, OverflowError):
            draws[name] = np.array(np.nan)
        if draws[name].shape != shape or np.isnan(draws[name]).any():
            raise DataError(f"the draws of {name[:40]!r} should be numbers, in the shape {shape}.")
    return draws
