"""The regularised horseshoe of Piironen and Vehtari (2017)."""

from dataclasses import dataclass, field

import numpy as np

from chibhs.model.priors.horseshoe import Horseshoe
from chibhs.model.priors.laws import InverseGamma
from chibhs.model.spelling import LARGEST, SMALLEST


@dataclass(frozen=True)
class RegularizedHorseshoe(Horseshoe):
    """The horseshoe, with a Student-t slab that still shrinks the largest slopes.

    A column with the sample variance v has the prior precision (1 / (tau^2 lambda_j^2) + v / c^2) / sigma^2, where
    c^2 ~ IG(slab_df / 2, slab_df slab_scale^2 / 2). So c bounds the effect of one sd of a column, in units of sigma.
    """

    name = "regularized_horseshoe"
    other_names = {"regularised_horseshoe": name, "finnish_horseshoe": name}  # noqa: RUF012

    slab_scale: float = field(default=2.0, kw_only=True)
    slab_df: float = field(default=4.0, kw_only=True)

    @property
    def slab(self) -> InverseGamma:
        return InverseGamma(*np.clip([self.slab_df / 2, self.slab_df * self.slab_scale**2 / 2], SMALLEST, LARGEST))
