"""A design joined with its likelihood and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from chibhs.arrays import Floats, centred, upper_factor
from chibhs.data.design import Design
from chibhs.model.catalogue import Intercept
from chibhs.model.likelihoods.base import Likelihood, Observed
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.priors.base import Prior
from chibhs.model.priors.noise import Jeffreys, Noise
from chibhs.model.priors.normal import Flat


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that defines one evidence. `noise` is None unless the response is continuous.

    `prior` is that of every term, but for those named in `own_priors`, which take no part in its global scale.
    `products`, if given, has the cross products of `bordered_columns` in few rows, and passes to subsets.
    """

    design: Design
    observed: Observed
    prior: Prior
    likelihood: Likelihood
    intercept: Intercept
    noise: Noise | None
    products: Floats | None = field(default=None, repr=False)
    own_priors: Mapping[str, Prior] = field(default_factory=dict)

    @property
    def term_priors(self) -> list[Prior]:
        return [self.own_priors.get(term.name, self.prior) for term in self.design.terms]

    @property
    def is_default_gaussian(self) -> bool:
        """Whether the likelihood is Gaussian, with the flat intercept and Jeffreys noise priors."""
        return (self.likelihood, self.intercept, self.noise) == (Gaussian(), Flat(), Jeffreys())

    @property
    def identity(self) -> str:
        """Text that tells this model from any other on the same table, however its formula was written."""
        design = self.design
        terms = [term.name for term in design.terms]
        options = (self.prior, self.likelihood, self.intercept, self.noise, design.standardize)
        own = [f"{name}={self.own_priors[name]}" for name in terms if name in self.own_priors]
        return repr((design.response.name, terms, design.offset_name, design.trials_name, *map(str, options), *own))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of how the data were used."""
        response = self.design.response
        if self.likelihood.kind == "binomial" and response.is_text:
            failure, success = response.labels
            return (
                *self.design.notes,
                f"In {response.name!r}, {success!r} is the success and {failure!r} the failure.",
            )
        return self.design.notes

    def bordered_columns(self) -> Floats:
        """The design, a column of ones, and the centred response less its offset."""
        design = self.design
        return np.column_stack([design.matrix, np.ones(design.n), centred(self.observed.y - design.offset)])

    def sharing_products(self) -> "Model":
        """The same model, whose subsets need not form X'X again. Only a Gaussian likelihood can use that."""
        if not isinstance(self.likelihood, Gaussian):
            return self
        order = [self.design.p, *range(self.design.p), self.design.p + 1]
        root = upper_factor(self.bordered_columns()[:, order])
        return replace(self, products=root[:, np.argsort(order)])

    def subset(self, term_indices: Sequence[int]) -> "Model":
        """The same model with only these terms."""
        products = self.products
        if products is not None:
            products = products[:, [*self.design.columns_of(term_indices), -2, -1]]
        return replace(self, design=self.design.subset(term_indices), products=products)
