"""A formula, a data frame and the options of a call, as dense blocks of columns with independent normal priors.

The formula must list each term: `y ~ x + a + a:x + (1 | g) + (0 + x | g:h)`. Text columns are factors.
A bracket of several terms gives a block for each, and `s(x)` gives two. The priors are independent but for `brackets`.
"""

import ast
import re
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.linalg import helmert
from scipy.special import gammaln

from tests.oracles.priors import bounded_exp, log_half_cauchy, log_local_scale

G_PRIORS = ("g", "hyper_g", "hyper_g_n", "zellner_siow")


@dataclass
class Block:
    """Coefficients N(mean, (sd * the named scales)^2 I); an infinite `sd` is the flat prior."""

    name: str
    columns: np.ndarray
    scales: tuple = ()
    sd: float = 1.0
    mean: float = 0.0
    reported: dict = field(default_factory=dict)  # By printed name, the weights that give a value in the data's units.
    has_slab: bool = False  # Then each column's precision also has its variance over (the slab's scale * sigma)^2.
    grouping: str = ""
    codes: np.ndarray | None = None  # Of a group term: each row's level, and the values that its indicator multiplies.
    values: np.ndarray | None = None


def spelling(text):
    """The name and keywords of `name(key=value)`."""
    name, _, rest = text.partition("(")
    call = ast.parse(f"f({rest or ')'}", mode="eval").body
    assert not call.args
    return name, {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}


def log_scale_density(name, shape=None, scale=1.0):
    """Of u = log s, for a half-Cauchy s or an inverse-gamma s^2."""
    if name == "half_cauchy":
        return lambda u: log_half_cauchy(u - np.log(scale))
    return lambda u: np.log(2) + shape * np.log(scale) - gammaln(shape) - 2 * shape * u - scale * bounded_exp(-2 * u)


def _cauchy_mixing(scale):
    return log_scale_density("inverse_gamma", 0.5, scale**2 / 2)


def _centred(columns):
    return columns - columns.mean(axis=0)


def _product(parts):
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), parts)


def _span(columns):
    """The matrix that takes the columns to an orthonormal basis of their span."""
    _, singular, right = np.linalg.svd(columns, full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    return right[kept].T / singular[kept] * (right[0, 0] if columns.shape[1] == 1 else 1)


def wiggles(x, k=10):
    """The natural cubic splines whose penalty is the identity, less their projection on 1 and x, up to a factor.

    Such a spline's f'' is a sum of hat functions at the inner knots, so the penalty is the hats' Gram matrix. Of
    all such bases this is the one with orthogonal columns, which matters only under a slab.
    """
    x = (x - x.mean()) / x.std()
    knots = np.quantile(np.unique(x), np.linspace(0, 1, min(k, len(np.unique(x)))))
    through, gaps = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), np.diff(knots)
    gram = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    columns = through(x) @ np.linalg.pinv(np.linalg.cholesky(gram).T @ through(knots[1:-1], 2))
    line = np.column_stack([np.ones(len(x)), x])
    basis, lengths, _ = np.linalg.svd(columns - line @ np.linalg.lstsq(line, columns)[0], full_matrices=False)
    return basis * lengths


def _terms_of(written):
    """The terms that one written term stands for."""
    if smooth := re.match(r"s\((\w+)", written):
        return [smooth[1], written]
    if "|" not in written:
        return [written]
    slopes, grouping = re.split(r" *\|+ *", written[1:-1])
    slopes = slopes.split(" + ")
    intercept = [] if "0" in slopes else [f"(1 | {grouping})"]
    return intercept + [f"(0 + {slope} | {grouping})" for slope in slopes if slope not in ("0", "1")]


class Layout:
    """`blocks` has the group terms first, and `log_priors` the density of the log of each scale.

    `brackets` has the names of each set of correlated terms.
    """

    def __init__(self, formula, data, *, prior, intercept, groups, term_priors, standardize, weights):
        self.data, self.n, self.weights = data, len(data), weights
        self.blocks, self.log_priors, self.slab_scale = [], {}, 1.0
        written = re.findall(r"s?\([^)]*\)|[\w:]+", formula.split("~")[1])
        self.brackets = [terms for each in written if each.count("|") == 1 and len(terms := _terms_of(each)) > 1]
        written = [term for each in written for term in _terms_of(each)]
        name, given = spelling(prior)
        if name == "jzs":
            standardize, groups = "sd", groups or f"inverse_gamma(shape=0.5, scale={given.get('random', 1) ** 2 / 2})"
        self.standardize = standardize
        self.with_intercept = {term[1:-1].split("|")[1].strip() for term in written if re.match(r"\(1 *\|", term)}
        for term in written:
            if "|" in term:
                self._add_group(term, *spelling(groups or "half_cauchy"))
        terms = [term for term in written if "|" not in term and term not in ("0", "1")]
        for term in terms:
            if term in term_priors:
                self._add_own(term, _centred(self._coded(term, self._difference)), *spelling(term_priors[term]))
                self._report(self.blocks[-1], term, self._difference, 1.0)
        shared = [term for term in terms if term not in term_priors]
        if name == "jzs":
            self._add_jzs(shared, **given)
        elif name in G_PRIORS and shared:
            self._add_g_prior(shared, name, **given)
        else:
            for term in shared:
                self._add_standardised(term, name, **given)
        if "0" not in written:
            self._add_own("intercept", np.ones((self.n, 1)), *spelling(intercept))
            self.blocks[-1].reported["intercept"] = np.ones(1)

    def weights_of(self, name):
        """The weights on all the coefficients that give the value of a printed name."""
        assert any(name in block.reported for block in self.blocks)
        return np.concatenate([block.reported.get(name, np.zeros(block.columns.shape[1])) for block in self.blocks])

    def is_number(self, term):
        return ":" not in term and not self._is_factor(term)

    def _is_factor(self, variable):
        return not pd.api.types.is_numeric_dtype(self.data[variable])

    def _levels(self, variable):
        return np.unique(self.data[variable].to_numpy(dtype=str), return_inverse=True)

    @staticmethod
    def _sum_to_zero(count):
        return np.vstack([np.eye(count - 1), -np.ones(count - 1)])

    @staticmethod
    def _q(count):
        return -helmert(count).T

    def _difference(self, count):
        return self._q(count) / np.sqrt(2)

    def _coded(self, term, contrasts):
        parts, variables = [], term.split(":")
        for variable in variables:
            if self._is_factor(variable):
                levels, codes = self._levels(variable)
                parts.append(contrasts(len(levels))[codes])
            else:
                values = self.data[[variable]].to_numpy(dtype=float)
                parts.append(_centred(values) if len(variables) > 1 and self.standardize != "none" else values)
        return _product(parts)

    def _report(self, block, term, contrasts, to_coded):
        """Names a main effect. What centring took from its columns belongs to the intercept at zero."""
        coded = self._coded(term, contrasts)
        to_coded = np.eye(coded.shape[1]) * to_coded if np.isscalar(to_coded) else to_coded
        if ":" not in term and self._is_factor(term):
            levels = self._levels(term)[0]
            names = [f"{term}[{level}]" for level in levels]
            block.reported |= dict(zip(names, contrasts(len(levels)) @ to_coded, strict=True))
        elif ":" not in term:
            block.reported[term] = to_coded[0]
        taken = block.reported.get("intercept", block.columns.mean(axis=0))
        block.reported["intercept"] = taken - coded.mean(axis=0) @ to_coded

    def _add_group(self, term, name, given):
        slope, grouping = (part.strip() for part in term[1:-1].removeprefix("0 +").split("|"))
        labels = self.data[grouping.split(":")].astype(str).agg(":".join, axis=1)
        levels, codes = np.unique(labels.to_numpy(dtype=str), return_inverse=True)
        values, unit = np.ones((self.n, 1)), 1.0
        if slope != "1":
            values = self._coded(slope, self._q)
            if not all(map(self._is_factor, slope.split(":"))) and self.standardize != "none":
                unit = 1.0 if self.standardize == "center" else values.std(ddof=1)
                values = (_centred(values) if grouping in self.with_intercept else values) / unit
        block = Block(term, _product([np.eye(len(levels))[codes], values]), (term, "sigma"))
        block.grouping, block.codes, block.values = grouping, codes, values
        if values.shape[1] == 1:
            names = [f"{term}[{level}]" for level in levels]
            block.reported = dict(zip(names, np.eye(len(levels)) / unit, strict=True))
        self.blocks.append(block)
        self.log_priors[term] = log_scale_density(name, **given)

    def _add_own(self, term, columns, name, given):
        if name == "cauchy":
            self.log_priors[term] = _cauchy_mixing(given["scale"])
            self.blocks.append(Block(term, columns, (term, "sigma")))
        else:
            self.blocks.append(Block(term, columns, **({"sd": np.inf} if name == "flat" else given)))

    def _standardised(self, term):
        """The columns, and the matrix that takes their coefficients to those of the coded columns."""
        if smooth := re.fullmatch(r"s\((\w+)(?:, k=(\d+))?\)", term):
            columns = wiggles(self.data[smooth[1]].to_numpy(float), int(smooth[2] or 10))
            return columns * np.linalg.norm(self._standardised(smooth[1])[0]) / np.linalg.norm(columns), None
        columns, to_coded = self._coded(term, self._sum_to_zero), 1.0
        if self.standardize != "none":
            columns = _centred(columns)
        if self.standardize in ("length", "sd"):
            to_coded = _span(columns) * (np.sqrt(self.n - 1) if self.standardize == "sd" else 1)
            columns = columns @ to_coded
        return columns, to_coded

    def _add_standardised(self, term, name, scale=1.0, tau=None, slab_scale=2.0, slab_df=4.0, **normal):
        (columns, to_coded), has_slab = self._standardised(term), name == "regularized_horseshoe"
        if has_slab:
            name = "horseshoe"
            self.log_priors["slab"] = log_scale_density("inverse_gamma", slab_df / 2, slab_df * slab_scale**2 / 2)
            self.slab_scale = slab_scale
        if name == "normal":
            block = Block(term, columns, **normal)
        else:
            block = Block(term, columns, ("sigma",), tau or 1.0, has_slab=has_slab)
            if tau is None:
                block.scales += ("tau",)
                self.log_priors["tau"] = log_scale_density("half_cauchy", scale=scale)
            if name != "ridge":
                block.scales += (term,)
                self.log_priors[term] = lambda u: log_local_scale(u, name)
        self.blocks.append(block)
        if to_coded is not None:
            self._report(block, term, self._sum_to_zero, to_coded)

    def _add_whitened(self, terms, scales, sd):
        """A block whose covariance, on the coded columns, is a multiple of the inverse of X'WX."""
        parts = [_centred(self._coded(term, self._q)) for term in terms]
        root = np.sqrt(self.weights)[:, None]
        flat = root * np.hstack([np.ones((self.n, 1))] + [b.columns for b in self.blocks if np.isinf(b.sd)])
        X = root * np.hstack(parts)
        to_coded = _span(X - flat @ np.linalg.lstsq(flat, X, rcond=None)[0])
        block = Block("g", np.hstack(parts) @ to_coded, scales, sd)
        self.blocks.append(block)
        ends = np.cumsum([part.shape[1] for part in parts])[:-1]
        for term, rows in zip(terms, np.split(to_coded, ends), strict=True):
            self._report(block, term, self._q, rows)

    def _add_g_prior(self, terms, name, g=None, a=3):
        if name == "g":
            self._add_whitened(terms, ("sigma",), np.sqrt(g or self.n))
            return
        self._add_whitened(terms, ("g", "sigma"), 1.0)
        log_unit = np.log(self.n) if name == "hyper_g_n" else 0.0
        self.log_priors["g"] = (
            _cauchy_mixing(np.sqrt(self.n))
            if name == "zellner_siow"
            else lambda u: np.log(a - 2) + 2 * u - log_unit - a / 2 * np.logaddexp(0, 2 * u - log_unit)
        )

    def _add_jzs(self, terms, fixed=0.5, random=None, continuous=2**0.5 / 4):
        numeric = [term for term in terms if not all(map(self._is_factor, term.split(":")))]
        for term in terms:
            if term not in numeric:
                self._add_own(term, self._coded(term, self._q), "cauchy", {"scale": fixed})
                self._report(self.blocks[-1], term, self._q, 1.0)
        if numeric:
            self._add_whitened(numeric, ("g", "sigma"), np.sqrt(self.n))
            self.log_priors["g"] = _cauchy_mixing(continuous)
