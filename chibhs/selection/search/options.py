"""Which models a search covers, and how precisely."""

from collections.abc import Sequence
from dataclasses import dataclass

from chibhs.model.spelling import parse
from chibhs.selection.search.model_priors import MODEL_PRIORS, ModelPrior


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
        object.__setattr__(self, "model_prior", self.parsed_model_prior)

    @property
    def parsed_model_prior(self) -> ModelPrior:
        return parse(self.model_prior, MODEL_PRIORS, "model prior")
