"""Adaptive quadrature over the real line, in logs, for many integrands at once so that it can be nested."""

import numpy as np

MAX_ROUNDS = 80
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_POINTS, _WEIGHTS = (_POINTS[:, None] + 1) / 2, _WEIGHTS / 2


def log_integral(log_f, nodes):
    """log of the integral of exp(log_f(x)) over the real line, starting from the given nodes."""
    return float(Axis().integrate(lambda _, x: log_f(x), np.atleast_2d(nodes))[0])


class Axis:
    """One variable of a nested integral.

    The log integrand is interpolated by cubics. A cell is halved while its error may exceed `tolerance`
    of the whole, and the range grows while an end holds mass. The largest integral so far is remembered,
    and those far below it are only roughed out, so each integrand must be the whole joint density.
    """

    def __init__(self, tolerance=3e-4):
        self.tolerance = tolerance
        self.largest = -np.inf

    def integrate(self, log_f, nodes):
        """One log integral for each row of starting `nodes`; log_f(rows, x) takes two flat arrays."""
        result = np.empty(len(nodes))
        nodes = np.sort(nodes, axis=1)
        distinct = np.diff(nodes, axis=1, prepend=-np.inf) > 1e-9 * np.abs(nodes)
        rows, x = np.nonzero(distinct)[0], nodes[distinct]
        values = log_f(rows, x)
        for _ in range(MAX_ROUNDS):
            if not np.isfinite(values).all():
                raise ArithmeticError("The integrand is not finite.")
            first = np.flatnonzero(np.diff(rows, prepend=-1))
            result[rows[first]], before, new_x, owners = self._review(x, values, first)
            if not before.size:
                self.largest = max(self.largest, result.max())
                return result
            new_rows = rows[owners]
            unfinished = np.zeros(len(nodes), dtype=bool)
            unfinished[new_rows] = True
            order = np.argsort(np.concatenate([np.arange(x.size), before]), kind="stable")
            rows = np.concatenate([rows, new_rows])
            order = order[unfinished[rows[order]]]
            values = np.concatenate([values, log_f(new_rows, new_x)])[order]
            rows, x = rows[order], np.concatenate([x, new_x])[order]
        raise ArithmeticError("The integral does not converge.")

    def _review(self, x, values, first):
        """The integrals so far; and for each node to add, its place in the order, its x and a neighbour."""
        last = np.append(first[1:], x.size) - 1
        group = np.repeat(np.arange(first.size), last - first + 1)
        peak = np.maximum.reduceat(values, first)
        height = np.maximum(values - peak[group], -1e100)
        width, mass, ceiling, error = _cells(x, height, first, last)
        total = np.add.reduceat(mass, first)
        estimate = peak + np.log(total)

        slack = np.maximum.reduceat(ceiling, first)
        shortfall = max(self.largest, peak.max() - 10) - peak
        wanted = slack > np.maximum(0.1 * (shortfall - 30), 1e-9 * np.abs(peak)) - 0.01
        bound = np.exp(np.minimum(ceiling, 50)) * width * error
        split = np.flatnonzero((bound > self.tolerance * total[group]) & wanted[group])

        span = x[last] - x[first]
        low, high = (
            end[(np.exp(height[end]) * span > 0.1 * self.tolerance * total) & (wanted | (shortfall < 1e4))]
            for end in (first, last)
        )
        step_low, step_high = (np.maximum(2 * width[c], span[group[c]] / 4) for c in (low, high - 1))
        before = np.concatenate([split + 0.5, low - 0.25, high + 0.25])
        new_x = np.concatenate([x[split] + width[split] / 2, x[low] - step_low, x[high] + step_high])
        return estimate, before, new_x, np.concatenate([split, low, high])


def _cells(x, height, first, last):
    """For the cell to the right of each node: width, integral, highest plausible value, relative error."""
    width = np.diff(x, append=0.0)
    width[last] = 1.0
    if not (width > 0).all():
        raise ArithmeticError("The integrand is too narrow for floating point.")
    rise = np.diff(height, append=0.0)
    rise[last] = 0.0
    slope = rise / width
    width_left, width_right = _shift(width, 1), _shift(width, -1)
    slope_left, slope_right = _shift(slope, 1), _shift(slope, -1)
    bend_left = (slope - slope_left) / (width + width_left) * width**2
    bend_right = (slope_right - slope) / (width + width_right) * width**2
    bend_left[first], bend_right[last - 1] = bend_right[first], bend_left[last - 1]

    # Neighbouring chords bound a concave function; their rise is doubled to allow for other shapes.
    slope_left[first], slope_right[last - 1] = np.inf, -np.inf
    from_left = height + 2 * np.maximum(slope_left, 0) * width
    from_right = height + rise - 2 * np.minimum(slope_right, 0) * width
    ceiling = np.maximum(np.minimum(from_left, from_right), height + np.maximum(rise, 0))
    ceiling[last] = -np.inf

    change = bend_right - bend_left
    bend = bend_left + change * ((width_left + _POINTS * width) / (width_left + width + width_right))
    curve = height + _POINTS * rise + np.clip(_POINTS * (_POINTS - 1) * bend, -1, 1)
    mass = width * (_WEIGHTS @ np.exp(np.maximum(curve, -200)))
    mass[last] = 0.0
    steep = np.minimum(np.abs(rise) / 12 + np.abs(bend_left + bend_right) / 10, 1) ** 6
    error = np.abs(change) / 6 + steep
    error[first] += np.abs(bend_left[first])
    error[last - 1] += np.abs(bend_left[last - 1])
    return width, mass, ceiling, np.minimum(error, 1)


def _shift(values, by):
    return np.concatenate([values[-by:], values[:-by]])
