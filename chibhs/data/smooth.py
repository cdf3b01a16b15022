"""The wiggle of a smooth term s(x): what a natural cubic spline in x adds to a straight line.

With knots t_1 < ... < t_k, such a spline has f'' = sum_j m_j h_j, where h_j is the hat function that is 1 at the inner
knot t_j. So its penalty, the integral of f''^2, is m'Rm, where R is the tridiagonal matrix of the integrals of h_i h_j
(Green and Silverman, 1994, section 2.1). The columns of m = chol(R)^-T therefore give k - 2 functions whose penalty is
the identity, and equal independent priors on their coefficients are a prior on f that depends on its roughness alone.
Nothing is divided by a gap between knots, so very uneven ones do no harm.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.columns import TypedColumn
from chibhs.data.design import Expression, Variable, check_term_size
from chibhs.errors import DataError

DEFAULT_KNOTS = 10
# Through two knots, a natural spline is a straight line.
FEWEST_KNOTS = 3
# The prior sd of the j-th column's part in the curve falls as 1 / j^2, so further knots would add only work.
MOST_KNOTS = 100
# The key of the wiggle in a variable's state. Those of its calculation's calls count from 1.
_KEY = 0
# If taking off the line leaves a smaller share of the splines than this, fewer than six digits of it are right.
_LEAST_SHARE = 1e-10


class Wiggle(NamedTuple):
    """Functions of x, which are calculated from u = (x - origin) / unit so that a distant origin costs no digits.

    The `knots` are values of u. Each function has a column of `curvatures`, which are its f'' at the inner knots, and
    one of `lines`, which has the intercept and slope that are taken off its double integral. `mean` is that of x.
    """

    origin: float
    unit: float
    mean: float
    knots: Floats
    curvatures: Floats
    lines: Floats

    @classmethod
    def of(cls, variable: Variable) -> Self:
        return cls(**variable.state[_KEY])

    def columns(self, x: Floats) -> Floats:
        """In the fitted rows they are orthogonal to 1, x and each other, and share the centred x's sum of squares."""
        with np.errstate(over="ignore", invalid="ignore"):  # The caller names any row that is too large.
            u = (x - self.origin) / self.unit
            splines = _double_integrals(self.knots, self.curvatures, u)
            columns: Floats = (splines - self.lines[0] - u[:, None] * self.lines[1]) * self.unit
        return columns


def wiggle_of(expression: Expression, line: TypedColumn, state: dict[int, Any], *, fitting: bool) -> TypedColumn:
    """The columns of a smooth, from the values of its `line`. `state` is filled when fitting, and read for new rows."""
    if line.has_levels or line.values.ndim > 1 or (fitting and (expression.as_factor or line.kind == "digits")):
        raise _not_one_number(expression, line)
    if fitting:
        state[_KEY] = _fitted(expression, line.values)._asdict()
    return TypedColumn("number", Wiggle(**state[_KEY]).columns(line.values))


def has_sound_wiggle(variable: Variable) -> bool:
    """Whether the state of a smooth, which was read from a file, has the right shapes and can be calculated with."""
    stored, width = variable.state.get(_KEY), variable.width
    shapes = dict(zip(Wiggle._fields, [(), (), (), (width + 2,), (width, width), (2, width)], strict=True))
    if variable.levels is not None or not isinstance(stored, Mapping) or stored.keys() != shapes.keys():
        return False
    for name, value in stored.items():
        is_real = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f"
        if not (is_real and np.shape(value) == shapes[name] and np.isfinite(value).all()):
            return False
    wiggle = Wiggle.of(variable)
    return bool(wiggle.unit > 0 and len(wiggle.knots) <= MOST_KNOTS and (np.diff(wiggle.knots) > 0).all())


def _fitted(expression: Expression, x: Floats) -> Wiggle:
    """Any rotation of the functions has the same penalty, so they are turned to their principal axes in these rows.

    The first is then the smoothest and largest, and a prior that reads each column's variance, as the regularised
    horseshoe does, no longer depends on an arbitrary choice.
    """
    assert expression.smooth is not None
    distinct, line = np.unique(x), expression.line
    if len(distinct) < FEWEST_KNOTS:
        held, remedy = ("one value", "Leave it out") if len(distinct) == 1 else ("two", f"Write {line.spelling} alone")
        raise DataError(
            f"{expression.name} needs at least three distinct values to bend, and {line.name!r} has {held} in the "
            f"rows used. {remedy}."
        )
    count, origin = min(expression.smooth.knots, len(distinct)), float(distinct[len(distinct) // 2])
    check_term_size(len(x), count, count)
    unit = max(float(distinct[-1]) - origin, origin - float(distinct[0]))
    if not np.isfinite(unit):
        raise DataError(f"The values of {line.name!r} are too large to calculate with. Use larger units.")
    u, knots = (x - origin) / unit, np.unique(np.quantile((distinct - origin) / unit, np.linspace(0, 1, count)))
    if len(knots) < FEWEST_KNOTS:
        raise _too_uneven(expression)

    gaps = np.diff(knots)
    penalty = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    curvatures = np.linalg.inv(np.linalg.cholesky(penalty).T)
    splines, centred = _double_integrals(knots, curvatures, u), u - u.mean()
    slopes = centred @ (splines - splines.mean(axis=0)) / (centred @ centred)
    lines = np.array([splines.mean(axis=0) - u.mean() * slopes, slopes])
    bends = splines - lines[0] - u[:, None] * lines[1]
    if np.linalg.norm(bends) <= _LEAST_SHARE * np.linalg.norm(splines):
        raise _too_uneven(expression)
    axes = np.linalg.svd(np.linalg.qr(bends, mode="r"))[2].T
    # The sign of an axis is arbitrary, so each is made convex at the last inner knot.
    axes *= np.copysign(np.linalg.norm(centred) / np.linalg.norm(bends), curvatures[-1] @ axes)
    return Wiggle(origin, unit, origin + unit * float(u.mean()), knots, curvatures @ axes, lines @ axes)


def _double_integrals(knots: Floats, curvatures: Floats, u: Floats) -> Floats:
    """The natural splines with these second derivatives at the inner knots, and no value or slope at the first knot."""
    from scipy.interpolate import BSpline  # It is slow to load, and most formulas do without it.

    splines = BSpline(np.pad(knots, 1, mode="edge"), np.pad(curvatures, ((1, 1), (0, 0))), 1).antiderivative(2)
    values: Floats = splines(np.clip(u, knots[0], knots[-1]))
    values += np.maximum(u - knots[-1], 0)[:, None] * splines(knots[-1], 1)
    return values


def _not_one_number(expression: Expression, column: TypedColumn) -> DataError:
    name, spelling = expression.line.name, expression.line.spelling
    if column.values.ndim > 1:
        return DataError(f"{expression.name} needs one number a row, and {name} has several. Write {spelling} alone.")
    digits = f" If its digits are amounts, write s(I({spelling}))." if column.kind == "digits" else ""
    return DataError(
        f"{expression.name} needs numbers, and {name!r} is a factor. Write {spelling} alone, or (1 | {spelling}) for "
        f"effects that are shrunk together.{digits}"
    )


def _too_uneven(expression: Expression) -> DataError:
    line = expression.line
    return DataError(
        f"{expression.name} cannot be calculated: beside their range, the values of {line.name!r} are all but two "
        f"points. Correct any wild value, smooth a transform such as its log, or write {line.spelling} alone."
    )
