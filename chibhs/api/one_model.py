"""The calls that take one model."""

from typing import Any

from chibhs.api.added_sensitivity import with_sensitivity
from chibhs.api.calls import one_design, provenance, public_call, require_switches
from chibhs.api.progress import Report, progress_reports
from chibhs.api.results.evidence import Evidence
from chibhs.api.results.fit import Fit
from chibhs.estimators.estimate import estimate
from chibhs.estimators.options import RunOptions
from chibhs.model.build import build_model
from chibhs.model.catalogue import Intercept, Prior
from chibhs.model.likelihoods.base import Likelihood
from chibhs.model.priors.noise import Noise
from chibhs.results.records import EvidenceRecord, FitRecord, ModelSummary
from chibhs.sampling.environment import resolve_seed
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior.draws import sample_posterior
from chibhs.sampling.posterior.summary import convergence_warnings, named_draws, summarise_fit
from chibhs.selection.running.execution import Execution


@public_call
def evidence(
    formula: Any,
    data: Any,
    *,
    prior: Prior | str = "horseshoe",
    likelihood: Likelihood | str = "gaussian",
    intercept: Intercept | str | None = None,
    noise: Noise | str | None = None,
    standardize: str = "length",
    offset: Any = None,
    trials: Any = None,
    seed: int | None = None,
    target_se: float = 0.05,
    max_seconds: float | None = None,
    method: str = "auto",
    verify: bool = False,
    block_size: int | None = None,
    sensitivity: bool = False,
    jobs: int | None = None,
    progress: bool | Report = True,
) -> Evidence:
    """The log evidence (marginal likelihood) of one model, with its Monte Carlo error.

    Args:
        formula: such as "y ~ bmi + bp"; or an array X of predictors.
        data: a DataFrame; or, after X, the response y.
        prior: on the slopes, as an object or a spelling such as "horseshoe(scale=0.1)".
        likelihood: gaussian, student_t(df=5), laplace, logistic, probit, negbin or poisson.
        intercept: its prior, flat or normal(mean=, sd=). The default depends on the likelihood.
        noise: its prior: jeffreys (the default), inverse_gamma(shape=, scale=) or half_cauchy(scale=).
        standardize: length, sd, center or none.
        offset: a column, an expression such as "log(exposure)", or an array.
        trials: the same, for binomial counts.
        seed: None draws a fresh one, which the result reports.
        target_se: the Monte Carlo error at which to stop.
        max_seconds: stop then, and give the estimate so far with a warning.
        method: auto, chib, bridge, exact, or textbook for Chib's one-block form.
        verify: also run a second method, and hold the two against each other.
        block_size: the coefficients in each rung of Chib's ladder.
        sensitivity: also find the Bayes factor against the intercept alone as the prior's scale moves.
        jobs: cores for the sensitivity study. One model runs on one core.
        progress: whether to show a bar on a terminal; or a function to call with the fraction done.
    """
    require_switches(verify=verify, sensitivity=sensitivity)
    execution = Execution(jobs)
    options = RunOptions(resolve_seed(seed), target_se, max_seconds, method, verify, block_size)
    design = one_design(formula, data, standardize, offset, trials)
    model = build_model(design, prior, likelihood, intercept, noise)
    with progress_reports(progress, "Evidence") as report:
        found = estimate(model, options, report)
    record = EvidenceRecord(ModelSummary.of(model), found, options.seed, model.notes)
    result = Evidence(record, provenance(design, data))
    return with_sensitivity(result, [model], options, execution, progress) if sensitivity else result


@public_call
def fit(
    formula: Any,
    data: Any,
    *,
    prior: Prior | str = "horseshoe",
    likelihood: Likelihood | str = "gaussian",
    intercept: Intercept | str | None = None,
    noise: Noise | str | None = None,
    standardize: str = "length",
    offset: Any = None,
    trials: Any = None,
    seed: int | None = None,
    draws: int = 4000,
    warmup: int | None = None,
    chains: int | None = None,
    thin: int = 1,
    sampler: str = "auto",
    sensitivity: bool = False,
    jobs: int | None = None,
    progress: bool | Report = True,
) -> Fit:
    """Draws from one model's posterior, in the data's units. The other arguments are those of `evidence`.

    Args:
        draws: kept, over all chains; rounded up to a multiple of `chains`.
        warmup: sweeps dropped from each chain. None lets the model's size decide.
        chains: None lets the model's size decide.
        thin: keep every `thin`-th sweep.
        sampler: auto, or paper for Makalic and Schmidt's sweep with no extra moves.
    """
    require_switches(sensitivity=sensitivity)
    execution = Execution(jobs)
    options = FitOptions(resolve_seed(seed), draws, warmup, chains, thin, sampler)
    design = one_design(formula, data, standardize, offset, trials)
    model = build_model(design, prior, likelihood, intercept, noise)
    with progress_reports(progress, "Sampling") as report:
        found = sample_posterior(model, options, report)
    named = named_draws(found)
    coefficients, scalars = summarise_fit(named, design.coefficient_names, found.chains)
    warnings = convergence_warnings([*coefficients, *scalars])
    record = FitRecord(
        model=ModelSummary.of(model),
        coefficients=tuple(coefficients),
        scalars=tuple(scalars),
        shrinkage=() if found.shrinkage is None else tuple(found.shrinkage.tolist()),
        draws=len(found.dispersion),
        chains=int(found.chains),
        warmup=int(found.warmup),
        thin=int(thin),
        sampler=sampler,
        seed=options.seed,
        reliable=not warnings,
        warnings=warnings,
        notes=model.notes,
    )
    result = Fit(record, provenance(design, data), named, found)
    if sensitivity:
        return with_sensitivity(result, [model], RunOptions(options.seed), execution, progress)
    return result
