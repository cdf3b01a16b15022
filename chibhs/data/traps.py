"""Notes on a formula that may not be the model that was meant, or that the data cannot test."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, islice, product

import numpy as np
from scipy.special import fdtrc

from chibhs.arrays import Floats, Ints, centred
from chibhs.data.design import Design, Expression, Grouping, GroupTerm, Term, Variable
from chibhs.data.groups import combinations_of
from chibhs.data.smooth import Wiggle
from chibhs.data.standardize import RANK_TOLERANCE
from chibhs.errors import listed
from chibhs.files.notes import as_note, screen_only

MANY_LEVELS = 50
_MOST_NAMED = 3
_LABEL_WORD = re.compile(
    "arm|batch|block|category|centre|center|clinic|code|cohort|cond|condition|country|diet|ethnicity|group|grp|id|"
    "occupation|race|region|religion|room|school|site|species|strain|subj|subject|treat|treatment|trt|type|variety"
)
_AMOUNT_WORD = re.compile(
    "age|children|kids|n|no|num|number|w|(count|day|dose|month|rating|score|size|time|visit|week|weight|year)s?"
)
# Without a telling name, 1 to 5 is more often a rating than a code.
_MOST_UNEVEN_CODES, _MOST_EVEN_CODES = 4, 12
# In standard deviations. Past it, a level's effects that are independent at the mean are strongly related at 0.
_FAR_MEAN = 1.0
_SUBJECT_NAME = re.compile(
    "(animal|child|mouse|participant|patient|person|pupil|rat|student|subj|subject)( (id|no|nr|number))?|id|pid|ppt"
)
_BETWEEN_NAME = re.compile(r"(\w+ )*(arm|cohort|gender|group|grp|sex)")
# The tail probabilities of the two F ratios. The first is strict, so that an ordinary analysis gets no note.
_CELLS_DIFFER, _IDS_AGREE = 0.001, 0.01
# The effects of a few factors are taken out first, since they would pass for noise. Each costs a pass over the rows.
_MOST_SWEPT = 8
# The prior sd of a bend grows as the power 3/2 of its length. So if one gap between knots has this share of their
# range, all the others together can bend about a thirtieth as far.
_WIDE_GAP = 0.9

Values = Mapping[Variable, Floats]


def notes_on_terms(design: Design, dropped: Iterable[frozenset[str]]) -> list[str]:
    """`dropped` has the variables of each term that was written but is constant."""
    terms, values = design.terms, design.inputs
    notes = list(dict.fromkeys(note for term in terms for part in term.parts if (note := _factor_note(part))))
    smoothed = [*terms, *(term for second in design.second_formulas for term in second.terms)]
    notes += islice(filter(None, (_skew_note(term.parts[0]) for term in smoothed if term.line)), _MOST_NAMED)
    if products := [term for term in terms if len(term.parts) > 1]:
        notes += _missing_margins(terms, dropped, is_centred=design.standardize != "none")
        notes += islice(_empty_cells(products, values), _MOST_NAMED)
        notes += islice(_levels_without_a_slope(products), _MOST_NAMED)
        if untestable := [term.name for term in _untestable(design)]:
            notes.append(
                f"The data cannot test {listed(untestable)}: the terms of lower order already fit all that "
                f"{'it' if len(untestable) == 1 else 'each'} can. Its Bayes factor reflects the prior alone."
            )
    return notes


def is_amount(variable: Variable, values: Floats) -> bool:
    """Whether it is one column of numbers, with the three values that a curve needs."""
    if variable.levels is not None or variable.width > 1:
        return False
    return bool(((values > values.min()) & (values < values.max())).any())


def lost_square(variable: Variable, power: int) -> str:
    name, spelling = variable.expression.name, variable.expression.spelling
    return (
        f"In a formula, {name!r} crossed with itself is only {name!r}, so the model has no power of it. "
        f"For that, write I({spelling}^{power})."
    )


def numbers_as_nest(outer: Variable, term: str) -> str:
    return (
        f"{outer.expression.name!r} holds numbers, and only a factor has levels to nest in, so the term is "
        f"{term!r}. If the numbers are labels, write C({outer.expression.spelling})."
    )


def centred_slopes(groups: Sequence[GroupTerm], values: Values) -> Iterator[str]:
    """A note on the numbers whose centring makes (x || g) another model than lme4's, or (x | g) another correlation."""
    means, at_intercepts = {}, {term.bracket for term in groups if term.bracket and not term.parts}
    for term in groups:
        for part, centre in zip(term.parts, term.part_centres, strict=True):
            if centre is not None and part.width == 1 and not part.is_boolean:
                relative = values[part] / np.abs(values[part]).max()  # Squares could overflow.
                if abs(relative.mean()) > _FAR_MEAN * relative.std(ddof=1):
                    means[part.expression.name, term.bracket in at_intercepts] = float(centre.coarse[0])
    for (name, is_correlated), mean in islice(means.items(), _MOST_NAMED):
        yield (
            f"In the group terms {name!r} is centred, so a level's intercept, with its sd and correlations, is that at "
            f"the mean, {mean:.4g}. lme4 and brms give those where {name!r} is 0."
            if is_correlated
            else f"In the group terms {name!r} is centred, so a level's slope is independent of its intercept at the "
            f"mean, {mean:.4g}. In lme4 they are independent where {name!r} is 0, which is another model."
        )


def counts_as_weights(variable: Variable, weights: Floats) -> list[str]:
    """SPSS and JASP weight cases by frequency, so whole numbers may have been meant so."""
    if (weights % 1).any() or weights.max() == 1:
        return []
    return [
        f"The weights {variable.expression.name!r} are whole numbers, and are taken as precisions, so each row is "
        "still one observation. If a row stands for that many, give them as frequencies (--frequencies) instead."
    ]


def restarted_ids(design: Design) -> Iterator[str]:
    """A note on each grouping factor whose labels may stand for other subjects at each level of some factor.

    The layout is then that of a factor which varies within subjects, so only the names or the response can tell.
    """
    if not design.groups:
        return
    factors = list(dict.fromkeys(part for term in design.terms for part in term.parts if part.levels is not None))
    covered = [{part.expression.columns for part in (*t.parts, *t.grouping.factors)} for t in design.groups]
    for grouping in dict.fromkeys(term.grouping for term in design.groups if len(term.grouping.factors) == 1):
        ids = grouping.factors[0].expression
        others = [each for each in factors if not any({ids.columns, each.expression.columns} <= c for c in covered)]
        if found := [each.expression for each in others if _may_restart(design, grouping, each, factors)]:
            yield (
                f"The labels of {ids.name!r} recur at the levels of {listed(each.name for each in found)}, and each "
                "label is taken as one subject. If the ids restart in each group, so that they are different "
                f"subjects, write (1 | {':'.join(each.spelling for each in (*found, ids))})."
            )


def _may_restart(design: Design, grouping: Grouping, factor: Variable, factors: Sequence[Variable]) -> bool:
    cells, cell = combinations_of([grouping.codes.astype(np.float64), design.inputs[factor]])
    if 2 * np.sum(np.bincount(cells[:, 0]) > 1) < grouping.size:
        return False
    names = [" ".join(_words(name)) for name in (grouping.name, factor.expression.name)]
    if _SUBJECT_NAME.fullmatch(names[0]) and _BETWEEN_NAME.fullmatch(names[1]):
        return True
    rest = design.response.values / (np.abs(design.response.values).max() or 1.0)
    for codes in (design.inputs[each].astype(np.intp) for each in (*factors[:_MOST_SWEPT], factor)):
        rest = rest - _means(rest, codes)
    # A nested ANOVA. Different subjects make the cells differ, and yet cells with one label are no more alike.
    by_cell, by_id = _means(rest, cell), _means(rest, grouping.codes)
    squares = [float(part @ part) for part in (by_id, by_cell - by_id, rest - by_cell)]
    freedom = [grouping.size - 1, len(cells) - grouping.size - factor.width, design.n - len(cells)]
    if min(freedom) < 1 or not all(squares):
        return False
    mean = np.divide(squares, freedom)
    of_ids, of_cells = (fdtrc(freedom[k], freedom[k + 1], mean[k] / mean[k + 1]) for k in (0, 1))
    return bool(of_cells < _CELLS_DIFFER and of_ids > _IDS_AGREE)


def _means(values: Floats, codes: Ints) -> Floats:
    """For each row, the mean of its level."""
    means: Floats = (np.bincount(codes, values) / np.bincount(codes))[codes]
    return means


def _words(name: str) -> list[str]:
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def coded_labels(design: Design) -> list[str]:
    """A note on the columns of numbers that look like the codes of a factor."""
    parts = dict.fromkeys(part for term in design.terms for part in term.parts)
    smoothed = {term.line for term in design.terms}
    found = [p.expression for p in parts if p.expression not in smoothed and looks_coded(p, design.inputs[p])]
    return [codes_note(found)] if found else []


def codes_note(columns: Sequence[Expression], formula: str | None = None) -> str:
    """`formula` is the user's with those columns as factors, where it is known."""
    subject = (
        "holds a few repeated numbers, and has" if len(columns) == 1 else "hold a few repeated numbers, and each has"
    )
    remedy = f"use: {formula}" if formula else f"write {', '.join(f'C({each.spelling})' for each in columns[:8])}."
    return f"{listed(each.name for each in columns)} {subject} one slope. If the numbers are codes of groups, {remedy}"


def looks_coded(variable: Variable, values: Floats) -> bool:
    if variable.levels is not None or not variable.expression.is_column or variable.kinds != ("number",):
        return False
    first, words = values[:16].tolist(), _words(variable.expression.name)
    is_label = words and _LABEL_WORD.fullmatch(words[-1]) and words[0] not in ("n", "no", "num", "number")
    # The first few cells settle nearly every column, without a pass over the rest.
    if not (is_label or 1 <= min(first) <= max(first) <= _MOST_EVEN_CODES) or not all(map(float.is_integer, first)):
        return False
    distinct, counts = np.unique(values, return_counts=True)
    if not 2 < len(distinct) <= len(values) / 2 or (distinct % 1).any():
        return False
    if is_label:
        return True
    if any(map(_AMOUNT_WORD.fullmatch, words)) or distinct[0] != 1 or distinct[-1] != len(distinct):
        return False
    # The frequencies of a count fall away in its tail, and those of an experiment's groups do not.
    if len(distinct) <= _MOST_UNEVEN_CODES:
        return bool(3 * counts[-1] > counts.max())
    return len(distinct) <= _MOST_EVEN_CODES and bool(counts.min() == counts.max())


def _factor_note(variable: Variable) -> str | None:
    """A note for a factor that the user may have meant as numbers."""
    if variable.levels is None or variable.expression.as_factor:
        return None
    name = variable.expression.name
    if variable.kinds == ("digits",):
        return f"{name!r} holds digits as text, so it is a factor. Put it inside I() to use the numbers."
    if len(variable.levels) > MANY_LEVELS:
        some = screen_only(f": {listed(variable.levels, 3)}")
        return as_note(f"{name!r} is a factor with {len(variable.levels):,} levels{some}.")
    return None


def _skew_note(wiggle: Variable) -> str | None:
    """A note for a smooth whose knots nearly all lie in a small part of its range."""
    knots, expression = Wiggle.of(wiggle).knots, wiggle.expression
    if np.diff(knots).max() <= _WIDE_GAP * np.ptp(knots):
        return None
    return (
        f"The values of {expression.line.name!r} are so unevenly spread that {expression.name} can hardly bend where "
        "they are dense. Smooth a transform that spreads them, such as their log."
    )


def _missing_margins(terms: Sequence[Term], dropped: Iterable[frozenset[str]], *, is_centred: bool) -> list[str]:
    """R widens a term to stand in for those below it that are absent. Where none is, the two span the same."""
    plain = {frozenset[str](), *dropped, *(term.variables for term in terms if not term.depth)}
    nested = [(term.variables - term.outer, term.variables) for term in terms if term.depth]

    def is_absent(variables: frozenset[str]) -> bool:
        return variables not in plain and not any(least <= variables <= most for least, most in nested)

    lacking = []
    for term in terms:
        inner = term.parts[: len(term.parts) - term.depth]
        # Without centring, a product of numbers brings in nothing of a lower order.
        removable = [part for part in inner if is_centred or part.levels is not None or part.is_boolean]
        gaps = [part for part in removable if is_absent(term.variables - {part.expression.name})]
        if gaps or is_absent(term.outer):
            lacking.append((term, gaps))
    if not lacking:
        return []
    others = f" The same goes for {listed(term.name for term, _ in lacking[1:])}." if lacking[1:] else ""
    return [_margin_note(*lacking[0]) + others]


def _margin_note(term: Term, gaps: Sequence[Variable]) -> str:
    def crossed(parts: Sequence[Variable], bracket: bool = True) -> str:
        text = "*".join(part.expression.spelling for part in parts)
        return f"({text})" if bracket and len(parts) > 1 else text

    outer = list(term.parts[len(term.parts) - term.depth :]) or [part for part in gaps if part.levels is not None]
    outer = outer[: len(term.parts) - 1]
    inner = [part for part in term.parts if part not in outer]
    if outer:
        remedy = f"For effects within each level, write {crossed(outer)}/{crossed(inner)}."
    elif all(part.levels is None and part.width == 1 for part in inner):
        remedy = f"For the plain product, write I({crossed(inner, False)})."
    else:
        remedy = "For a product whose numbers are not centred, use standardize='none'."
    held = "only what varies within each level" if term.depth else "the interaction alone"
    return (
        f"{term.name!r} holds {held}. Unlike in R, it does not stand in for the terms below it that the formula "
        f"lacks. {remedy} For the main effects and the interaction, write {crossed(term.parts, False)}."
    )


def _empty_cells(products: Sequence[Term], values: Values) -> Iterator[str]:
    noted: list[set[Variable]] = []
    for term in sorted(products, key=lambda term: len(term.parts)):
        factors = [part for part in term.parts if part.levels is not None]
        if term.depth or len(factors) < 2 or any(earlier <= set(factors) for earlier in noted):
            continue
        sizes = [factor.width + 1 for factor in factors]
        filled = set(map(tuple, combinations_of([values[factor] for factor in factors])[0].tolist()))
        if count := math.prod(sizes) - len(filled):
            noted.append(set(factors))
            empty = islice((cell for cell in product(*map(range, sizes)) if cell not in filled), _MOST_NAMED)
            names = [":".join(map(Variable.level_name, factors, cell)) for cell in empty]
            more = f" and {count - len(names):,} more" if count > len(names) else ""
            yield (
                f"{term.name!r} has {'an empty cell' if count == 1 else 'empty cells'}: no row has {listed(names)}"
                f"{more}. The data say nothing about the interaction there."
            )


def _levels_without_a_slope(products: Sequence[Term]) -> Iterator[str]:
    for term in products:
        is_slope = all(part.levels is None for part in term.parts[: len(term.parts) - term.depth])
        if is_slope and (names := [level.name for level in term.levels if level.term is None]):
            yield f"{term.name!r} has no slope for {listed(names)}, where the values do not vary."


def _untestable(design: Design) -> Iterator[Term]:
    """The interactions whose columns lie in the span of the terms below them."""
    places: dict[frozenset[str], list[int]] = {}
    for index, term in enumerate(design.terms):
        places.setdefault(term.variables, []).append(index)
    for index, term in enumerate(design.terms):
        order = len(term.variables)
        if order == 1:
            continue
        subsets: Iterable[frozenset[str]] = places
        if 2**order < len(places):
            subsets = (frozenset(some) for size in range(1, order) for some in combinations(term.variables, size))
        below = design.columns_of(j for some in subsets if some < term.variables for j in places.get(some, ()))
        if not below:
            continue
        own = design.columns_of([index])
        # A few rows nearly always show that a term adds something, at little cost.
        strides = sorted({max(1, design.n // (32 + 2 * len(below))), 1}, reverse=True)
        if all(_spans(design.matrix[::stride, below], design.matrix[::stride, own]) for stride in strides):
            yield term


def _spans(columns: Floats, others: Floats) -> bool:
    columns, others = (centred(each / np.maximum(np.abs(each).max(axis=0), 1e-300)) for each in (columns, others))
    residuals = others - columns @ np.linalg.lstsq(columns, others)[0]
    return bool(np.abs(residuals).max() < RANK_TOLERANCE)
