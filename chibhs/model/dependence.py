"""A g-prior's covariance is the inverse of X'X, so it needs independent columns."""

import numpy as np

from chibhs.arrays import Floats, centred, upper_factor
from chibhs.data.design import Design
from chibhs.errors import ModelError
from chibhs.model.model import Model

# A unit column that lies closer than this to the span of the others depends on them.
DEPENDENCE_TOLERANCE = 1e-8
_REMEDY = "or use a shrinkage prior such as ridge or horseshoe"


def unit_columns(design: Design) -> tuple[Floats, Floats]:
    """The centred columns at unit length, and the lengths that they had. A constant column stays 0."""
    columns = centred(design.matrix)
    lengths = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    return columns / lengths, lengths


def require_independent_columns(model: Model) -> None:
    design = model.design
    if model.prior.r_squared_form is None or not design.p:
        return
    if design.p > design.n - 1:
        raise ModelError(
            f"The {model.prior.name} prior needs independent columns, and {design.n} rows allow at most "
            f"{design.n - 1} beside the intercept, but this model has {design.p}. "
            f"Use fewer terms (in a search, set max_terms), {_REMEDY}."
        )
    root = upper_factor(unit_columns(design)[0])
    dependent = np.flatnonzero(np.abs(np.diag(root)) < DEPENDENCE_TOLERANCE)
    if not len(dependent):
        return
    _, singular, right = np.linalg.svd(root)
    involved = np.linalg.norm(right[singular < 2 * DEPENDENCE_TOLERANCE], axis=0) > 1e-6
    term_of = np.repeat(np.arange(len(design.terms)), design.widths)
    names = [repr(design.terms[index].name) for index in np.unique(term_of[involved])]
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    raise ModelError(
        f"The {model.prior.name} prior needs independent columns, but those of {shown} are linearly dependent. "
        f"Leave out {design.terms[term_of[dependent[0]]].name!r} and any other that the rest determine, {_REMEDY}."
    )
