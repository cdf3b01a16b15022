"""Every flag. Its name is that of the Python option which it sets, with hyphens."""

import argparse
from typing import Any

Flags = dict[str, dict[str, Any]]


def _flag(metavar: str, text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **settings}


def _switch(text: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": text}


def _repeating(flag: dict[str, Any]) -> dict[str, Any]:
    return flag | {"action": "append", "help": f"{flag['help']}. Repeat the flag for several"}


def number(text: str) -> float:
    return float(text)


def integer(text: str) -> int:
    return int(text)


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]


_PRIOR = _flag(
    "PRIOR",
    "on the slopes: horseshoe (default), horseshoe+, lasso or ridge, each with (scale=) or (tau=); "
    "normal(sd=), g, hyper_g or zellner_siow",
)
_LIKELIHOOD = _flag("NAME", "gaussian (default), student_t(df=5), laplace, logistic, probit, negbin or poisson")
_REST_OF_MODEL: Flags = {
    "--intercept": _flag("PRIOR", "flat or normal(mean=, sd=); the default depends on the likelihood"),
    "--noise": _flag("PRIOR", "jeffreys (default), inverse_gamma(shape=, scale=) or half_cauchy(scale=)"),
    "--standardize": _flag("HOW", "length (default), sd, center or none"),
    "--offset": _flag("COLUMN", "a column, or an expression such as 'log(exposure)'"),
    "--trials": _flag("COLUMN", "a column or an expression, for binomial counts"),
}
ONE_MODEL: Flags = {"--prior": _PRIOR, "--likelihood": _LIKELIHOOD, **_REST_OF_MODEL}
MANY_MODELS: Flags = {
    "--prior --priors": _repeating(_PRIOR),
    "--likelihood --likelihoods": _repeating(_LIKELIHOOD),
    **_REST_OF_MODEL,
}
PRIOR_PROBABILITIES: Flags = {
    "--prior-probabilities": _flag(
        "P,P,...",
        "one a model, in the order formulas x priors x likelihoods",
        type=numbers,
        action="extend",
    ),
}
MULTIPLIERS: Flags = {
    "--multipliers": _flag(
        "M,M,...",
        "what the scale of the slopes' prior is multiplied by",
        type=numbers,
        action="extend",
    ),
}
SPACE: Flags = {
    "--always": _repeating(_flag("TERM", "terms that are in every model, with commas between")),
    "--max-terms": _flag("K", "the most terms that a model may have", type=integer),
    "--heredity": _switch("whether an interaction needs its main effects (default: it does)"),
    "--model-prior": _flag("PRIOR", "beta_binomial(a=1, b=1) (default), bernoulli(q) or uniform"),
    "--strategy": _flag("NAME", "auto (default), enumeration or chain"),
    "--top": _flag("K", "how many of the best models to keep (20)", type=integer),
    "--target-inclusion-se": _flag("SE", "error of the inclusion probabilities to aim for (0.005)", type=number),
}
RUN: Flags = {
    "--seed": _flag("N", "default: a fresh one, which the result reports", type=integer),
    "--jobs": _flag("N", "the most cores to use for many models (default: all)", type=integer),
    "--progress": _switch("whether a terminal shows a progress bar (default: it does)"),
}
ESTIMATE: Flags = {
    "--target-se": _flag("SE", "Monte Carlo error of a log evidence at which to stop (0.05)", type=number),
    "--max-seconds": _flag("S", "stop then, and give the estimate so far with a warning", type=number),
    "--method": _flag("NAME", "auto (default), chib, bridge, exact, or textbook for Chib's one-block form"),
    "--verify": _switch("also run a second method, and hold the two against each other"),
    "--block-size": _flag("K", "coefficients in each rung of Chib's ladder", type=integer),
}
CLUSTER: Flags = {
    "--client --scheduler": _flag("ADDRESS", "run the models on this Dask cluster"),
    "--checkpoint": _flag("DIR", "store each finished model there; a rerun resumes from it"),
}
SAMPLE: Flags = {
    "--draws": _flag("N", "kept, over all chains (4000)", type=integer),
    "--warmup": _flag("N", "sweeps dropped from each chain (default: by size)", type=integer),
    "--chains": _flag("N", "default: by size", type=integer),
    "--thin": _flag("K", "keep every K-th sweep (1)", type=integer),
    "--sampler": _flag("NAME", "auto (default), or paper for the paper's sweep with no extra moves"),
}
READ: Flags = {
    "--sep": _flag("CHAR", "the separator: a character, tab or space"),
    "--decimal": _flag("MARK", "the decimal mark, '.' or ','"),
    "--encoding": _flag("NAME", "such as cp1252"),
    "--sheet": _flag("SHEET", "a workbook's sheet, by name or by number from 1"),
    "--date-order": _flag("ORDER", "dmy, mdy or ymd"),
    "--header-line": _flag("N", "the line, from 1, that holds the column names", type=integer),
    "--text-columns": _repeating(_flag("COLUMN", "a column to keep as text")),
}
WRITE: Flags = {
    "--json": {"action": "store_true", "help": "print one JSON object in place of the text"},
    "--report": _flag("FILE", "write a self-contained HTML report"),
    "--out": _repeating(_flag("FILE", "write the result as .json (which can be loaded), .csv, .md or .tex")),
}
ADD_SENSITIVITY: Flags = {
    "--sensitivity": {"action": "store_true", "help": "also vary the prior's scale, and report what changes"},
}


def option_name(spellings: str) -> str:
    return spellings.split()[0].removeprefix("--").replace("-", "_")
