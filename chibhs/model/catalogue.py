"""Every prior and likelihood that can be asked for. A new one is added to its list here."""

from typing import TypeAlias

from chibhs.model.likelihoods.base import Likelihood
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.likelihoods.laplace import Laplace
from chibhs.model.likelihoods.logistic import Logistic
from chibhs.model.likelihoods.negative_binomial import NegativeBinomial
from chibhs.model.likelihoods.poisson import Poisson
from chibhs.model.likelihoods.probit import Probit
from chibhs.model.likelihoods.student_t import StudentT
from chibhs.model.priors.base import Prior
from chibhs.model.priors.cauchy import Cauchy
from chibhs.model.priors.g_priors import G, HyperG, HyperGN, ZellnerSiow
from chibhs.model.priors.horseshoe import Horseshoe
from chibhs.model.priors.horseshoe_plus import HorseshoePlus
from chibhs.model.priors.jzs import JZS
from chibhs.model.priors.lasso import Lasso
from chibhs.model.priors.laws import HalfCauchy, InverseGamma, Jeffreys, VariancePrior
from chibhs.model.priors.normal import Flat, Normal
from chibhs.model.priors.ridge import Ridge

InterceptPrior: TypeAlias = Flat | Normal | Cauchy

PRIORS: tuple[type[Prior], ...] = (Horseshoe, HorseshoePlus, Lasso, Ridge, Normal, G, HyperG, ZellnerSiow, HyperGN, JZS)
INTERCEPTS: tuple[type[InterceptPrior], ...] = (Flat, Normal, Cauchy)
TERM_PRIORS: tuple[type[Prior], ...] = (Flat, Normal, Cauchy)
GROUP_PRIORS: tuple[type[VariancePrior], ...] = (HalfCauchy, InverseGamma)
NOISES: tuple[type[VariancePrior], ...] = (Jeffreys, InverseGamma, HalfCauchy)
LIKELIHOODS: tuple[type[Likelihood], ...] = (
    Gaussian,
    StudentT,
    Laplace,
    Logistic,
    Probit,
    NegativeBinomial,
    Poisson,
)


def likelihood_class(spelling: str) -> type[Likelihood]:
    """What a record's likelihood declares. A saved file may name one that is not listed, which declares nothing."""
    return next((listed for listed in LIKELIHOODS if listed.name == spelling.partition("(")[0]), Likelihood)
