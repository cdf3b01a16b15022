"""From a design and the user's options to a checked model."""

from chibhs.data.design import Design
from chibhs.errors import ModelError
from chibhs.model import catalogue
from chibhs.model.catalogue import Intercept
from chibhs.model.dependence import require_independent_columns
from chibhs.model.finiteness import require_finite_evidence
from chibhs.model.likelihoods.base import Likelihood
from chibhs.model.model import Model
from chibhs.model.priors.base import Prior
from chibhs.model.priors.noise import Jeffreys, Noise
from chibhs.model.spelling import parse


def build_model(
    design: Design,
    prior: Prior | str = "horseshoe",
    likelihood: Likelihood | str = "gaussian",
    intercept: Intercept | str | None = None,
    noise: Noise | str | None = None,
    *,
    check: bool = True,
) -> Model:
    """The model, with defaults filled in. Without `check`, `check_terms` is left to the caller."""
    family = parse(likelihood, catalogue.LIKELIHOODS, "likelihood")
    model = Model(
        design=design,
        prior=parse(prior, catalogue.PRIORS, "prior"),
        likelihood=family,
        intercept=parse(
            family.default_intercept if intercept is None else intercept,
            catalogue.INTERCEPTS,
            "intercept prior",
        ),
        noise=_noise_prior(noise, family),
        observed=family.observe(design),
    )
    _require_suitable_prior(model)
    if check:
        check_terms(model)
    return model


def check_terms(model: Model) -> None:
    """Refuse a model whose terms leave it with no finite evidence. Some of its subsets may still have one."""
    require_independent_columns(model)
    require_finite_evidence(model)


def _noise_prior(noise: Noise | str | None, likelihood: Likelihood) -> Noise | None:
    if likelihood.kind == "continuous":
        return Jeffreys() if noise is None else parse(noise, catalogue.NOISES, "noise prior")
    if noise is not None:
        raise ModelError(f"The {likelihood.name} likelihood has no noise scale, so leave out the noise option.")
    return None


def _require_suitable_prior(model: Model) -> None:
    prior = model.prior
    if prior.r_squared_form is not None and not model.is_default_gaussian:
        raise ModelError(
            f"The {prior.name} prior needs the gaussian likelihood, with the flat intercept and jeffreys noise. "
            "Use those, or a shrinkage prior such as ridge."
        )
    if prior.centre != 0:
        for term in model.design.terms:
            if term.has_factor or term.width > 1:
                raise ModelError(
                    f"The prior {prior} has a non-zero mean, which has no meaning for {term.name!r}, "
                    "a factor or a term of several columns. Use mean=0, or code the term as numbers."
                )
