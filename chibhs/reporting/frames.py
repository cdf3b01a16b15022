"""Records as DataFrames, with every digit. Their column names are public."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from chibhs.estimators.result import Estimate, Ordinate
from chibhs.reporting.json_output import evidence_json, row_json
from chibhs.results.records import (
    EvidenceRecord,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)
from chibhs.sampling.posterior.summary import Parameter

_MODEL = ("formula", "prior", "likelihood")
_STANDING = ("log_bayes_factor", "log_bayes_factor_se", "probability", "probability_se", "prior_probability")
_VERDICT = ("method", "reliable", "n", "p", "seed", "warnings")
_TABLE = (*_MODEL, "log_evidence", "se", *_STANDING, "tied", "position", *_VERDICT)


def _model_frame(models: Sequence[dict[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    rows = [model | {"warnings": " ".join(model["warnings"])} for model in models]
    numbers = [name for name in ("log_evidence", "se", *_STANDING) if name in columns]
    return pd.DataFrame(rows, columns=list(columns)).astype(dict.fromkeys(numbers, float))


def _attribute_frame(items: Sequence[object], columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame([[getattr(item, name) for name in columns] for item in items], columns=list(columns))


def evidence_frame(record: EvidenceRecord) -> pd.DataFrame:
    return _model_frame([evidence_json(record)], (*_MODEL, "log_evidence", "se", *_VERDICT))


def ordinates_frame(estimate: Estimate) -> pd.DataFrame:
    """A method that has no use for Chib's identity gives one row, so that the sum still holds."""
    draws = estimate.diagnostics.draws if estimate.diagnostics else 0
    overlap = estimate.diagnostics.overlap if estimate.diagnostics else math.nan
    whole = Ordinate("evidence", estimate.method, estimate.log_evidence, estimate.se, draws, overlap)
    columns = ("part", "block", "log_density", "contribution", "se", "draws", "overlap")
    return _attribute_frame(estimate.ordinates or (whole,), columns)


def verification_frame(estimate: Estimate, check: Estimate) -> pd.DataFrame:
    return _attribute_frame((estimate, check), ("method", "log_evidence", "se", "reliable")).set_index("method")


def table_frame(record: TableRecord) -> pd.DataFrame:
    """`reliable` is of a row's evidence. Its probability uses every row, and `table_reliable` is of that."""
    frame = _model_frame([row_json(row, record.seed) for row in record.rows], _TABLE)
    frame.insert(len(_TABLE) - len(_VERDICT) + 2, "table_reliable", bool(record.reliable))
    return frame.rename_axis("rank")


def sensitivity_frame(record: SensitivityRecord) -> pd.DataFrame:
    frames = [table_frame(table).reset_index() for table in record.tables]
    for frame, multiplier in zip(frames, record.multipliers, strict=True):
        frame.insert(0, "multiplier", multiplier)
    return pd.concat(frames, ignore_index=True)


def inclusion_frame(record: SearchRecord) -> pd.DataFrame:
    columns = ("term", "probability", "se", "prior_probability", "log_bayes_factor", "log_bayes_factor_se", "forced")
    frame = _attribute_frame(record.inclusion, columns).astype({"log_bayes_factor": float})
    return frame.set_index("term")


def averaged_frame(record: SearchRecord) -> pd.DataFrame:
    return _attribute_frame(record.coefficients, ("name", "mean", "sd", "lower", "upper")).set_index("name")


def families_frame(record: SearchRecord) -> pd.DataFrame:
    return _attribute_frame(record.families, ("prior", "likelihood", "probability", "se"))


def parameters_frame(coefficients: Sequence[Parameter], scalars: Sequence[Parameter]) -> pd.DataFrame:
    """A scalar that has the name of a coefficient, such as `size`, is put in brackets."""
    names = [coefficient.name for coefficient in coefficients]
    taken = set(names)
    names += [f"({scalar.name})" if scalar.name in taken else scalar.name for scalar in scalars]
    frame = _attribute_frame([*coefficients, *scalars], ("mean", "sd", "lower", "upper", "ess", "rhat"))
    return frame.set_axis(pd.Index(names, name="name"))
