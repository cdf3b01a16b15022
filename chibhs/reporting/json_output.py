"""The objects that `--json` prints. Their keys are public, so none may be renamed or removed."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from chibhs.estimators.result import Estimate
from chibhs.results.records import (
    EvidenceRecord,
    FitRecord,
    ModelSummary,
    Row,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)

Json = dict[str, Any]


def strict_json(value: Any, indent: int | None = None) -> str:
    """ASCII text, with null for a number that is not finite."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _model(model: ModelSummary) -> Json:
    return {
        "formula": model.formula,
        "prior": model.prior,
        "likelihood": model.likelihood,
        "intercept": model.intercept,
        "noise": model.noise,
        "standardize": model.standardize,
        "offset": model.offset,
        "trials": model.trials,
        "terms": list(model.terms),
        "n": model.n,
        "p": model.p,
    }


def _estimate(estimate: Estimate) -> Json:
    return {
        "log_evidence": estimate.log_evidence,
        "se": estimate.se,
        "method": estimate.method,
        "reliable": bool(estimate.reliable),
        "warnings": list(estimate.warnings),
        "verification": estimate.verification and _estimate(estimate.verification),
    }


def _verdict(record: TableRecord | FitRecord | SensitivityRecord) -> Json:
    return {
        "reliable": bool(record.reliable),
        "warnings": list(record.warnings),
        "notes": list(record.notes),
        "seed": record.seed,
    }


def _by_name(items: Iterable[Any], keys: tuple[str, ...]) -> Json:
    return {item.name: {key: getattr(item, key) for key in keys} for item in items}


def evidence_json(record: EvidenceRecord) -> Json:
    ordinates = [asdict(term) | {"contribution": term.contribution} for term in record.estimate.ordinates]
    rest = {"seed": record.seed, "notes": list(record.notes), "ordinates": ordinates}
    return _estimate(record.estimate) | _model(record.model) | rest


def row_json(row: Row, seed: int) -> Json:
    if row.estimate is None:
        blank: Json = dict.fromkeys(("log_evidence", "se", "method", "verification"))
        estimate = blank | {"reliable": False, "warnings": [row.failure]}
    else:
        estimate = _estimate(row.estimate)
    standing = {
        "log_bayes_factor": row.log_bayes_factor,
        "log_bayes_factor_se": row.log_bayes_factor_se,
        "probability": row.probability,
        "probability_se": row.probability_se,
        "prior_probability": row.prior_probability,
        "tied": bool(row.tied),
        "position": row.position,
        "failure": row.failure,
        "seed": seed,
    }
    return _model(row.model) | estimate | standing


def table_json(record: TableRecord) -> Json:
    models = [row_json(row, record.seed) for row in record.rows]
    return {"models": models, "interrupted": record.interrupted} | _verdict(record)


def search_json(record: SearchRecord) -> Json:
    return {
        "inclusion": {item.term: item.probability for item in record.inclusion},
        "inclusion_se": {item.term: item.se for item in record.inclusion},
        "inclusion_prior": {item.term: item.prior_probability for item in record.inclusion},
        "inclusion_log_bayes_factor": {item.term: item.log_bayes_factor for item in record.inclusion},
        "always": [item.term for item in record.inclusion if item.forced],
        "median_model": record.median_model,
        "size": list(record.size_probabilities),
        "size_prior": list(record.size_prior_probabilities),
        "coefficients": _by_name(record.coefficients, ("mean", "sd", "lower", "upper")),
        "families": [asdict(family) for family in record.families],
        "formula": record.formula,
        "model_prior": record.model_prior,
        "strategy": record.strategy,
        "log10_space_size": record.log10_space_size,
        "models_visited": record.models_visited,
    } | table_json(record.table)


def fit_json(record: FitRecord) -> Json:
    keys = ("mean", "sd", "lower", "upper", "ess", "rhat")
    found = {
        "coefficients": _by_name(record.coefficients, keys),
        "parameters": _by_name(record.scalars, keys),
        "shrinkage": dict(zip(record.model.terms, record.shrinkage, strict=False)),
        "draws": record.draws,
        "chains": record.chains,
        "warmup": record.warmup,
        "thin": record.thin,
        "sampler": record.sampler,
    }
    return found | _model(record.model) | _verdict(record)


def sensitivity_json(record: SensitivityRecord) -> Json:
    return {
        "multipliers": list(record.multipliers),
        "winners": list(record.winners),
        "winner_changes": bool(record.winner_changes),
        "conclusion": record.conclusion,
        "tables": [table_json(table) for table in record.tables],
    } | _verdict(record)
