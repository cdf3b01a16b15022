"""Which models a search covers, and how precisely."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

from chibhs.errors import ModelError, nearest_hint, require_whole
from chibhs.model.spelling import parse
from chibhs.selection.search.model_priors import MODEL_PRIORS, ModelPrior

STRATEGIES = ("auto", "enumeration", "chain")


@dataclass(frozen=True)
class SearchOptions:
    """`max_terms` counts the terms in `always` too. `top` is the number of models to list."""

    always: Sequence[str] = ()
    max_terms: int | None = None
    heredity: bool = True
    model_prior: ModelPrior | str = "beta_binomial"
    strategy: str = "auto"
    top: int = 20
    target_inclusion_se: float = 0.005

    def __post_init__(self) -> None:
        always = (self.always,) if isinstance(self.always, str) else tuple(self.always or ())
        if not all(isinstance(name, str) for name in always):
            raise ModelError(f"always must hold the names of terms, not {self.always!r}.")
        object.__setattr__(self, "always", always)
        object.__setattr__(self, "model_prior", self.parsed_model_prior)
        if self.max_terms is not None:
            require_whole("max_terms", self.max_terms, 0)
        require_whole("top", self.top, 1)
        if self.heredity not in (True, False):
            raise ModelError(f"heredity must be True or False, not {self.heredity!r}.")
        if self.strategy not in STRATEGIES:
            hint = nearest_hint(str(self.strategy), STRATEGIES)
            raise ModelError(f"Unknown strategy {self.strategy!r}. {hint}")
        target = self.target_inclusion_se
        if not isinstance(target, numbers.Real) or not 0 < target < 1:
            raise ModelError(f"target_inclusion_se must be between 0 and 1, such as 0.005, not {target!r}.")

    @property
    def parsed_model_prior(self) -> ModelPrior:
        return parse(self.model_prior, MODEL_PRIORS, "model prior")
