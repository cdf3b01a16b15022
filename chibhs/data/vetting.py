"""What a coding must be to stand in a saved file: sound in its shapes, free of rows, and safe to calculate.

A typed formula is the user's own, and may call any method. A saved one may come from anybody.
"""

import ast
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from chibhs.data.design import Centre, Coding, Expression, GroupTerm, Sources, Term, Variable, correlated
from chibhs.data.functions import INFIXES
from chibhs.data.smooth import has_sound_wiggle
from chibhs.data.transforms import CONSTANTS, FUNCTION_NAMES

# np.log is taken as a name on this list. Nothing else with a dot is allowed.
_NUMPY = {name for name, value in vars(np).items() if isinstance(value, np.ufunc) and not name.startswith("_")}
_NUMPY |= {"arange", "clip", "max", "mean", "median", "min", "percentile", "quantile", "round", "std", "where"}
_FUNCTIONS = FUNCTION_NAMES | {name for name, _ in INFIXES.values()} | {f"np.{name}" for name in _NUMPY}
_CONSTANTS = {*CONSTANTS, "np.pi", "np.e", "np.inf"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_STRUCTURE = (ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.Load)
_SYNTAX = (*_STRUCTURE, *_ARITHMETIC, ast.boolop, ast.unaryop, ast.cmpop)


def obstacles_to_saving(coding: Coding, rows: int) -> Iterator[str]:
    """Why the coding of a design with so many rows cannot be saved."""
    for variable in variables_of(coding):
        yield from _unsafe(variable.expression)
        memories = [memory for memory in variable.state.values() if isinstance(memory, Mapping)]
        if any(np.shape(memory.get(key, 0.0)) == (rows,) for memory in memories for key in ("center", "scale")):
            yield f"{variable.expression.name} keeps a value for each row of the data"


def faults_of_coding(coding: Coding) -> Iterator[str]:
    """What is wrong with a coding that was read from a file. Its calculations are parsed, and not run."""
    for variable in variables_of(coding):
        expression, levels = variable.expression, variable.levels
        yield from _unsafe(expression)
        has_width = variable.width >= 1 if levels is None else variable.width == len(levels) - 1
        if not has_width or len(variable.kinds) != len(expression.columns):
            yield f"the coding of {expression.name!r} does not match its columns or levels"
        elif expression.smooth and not has_sound_wiggle(variable):
            yield f"the knots or the basis of {expression.name!r} are missing or out of range"
    sources = coding.sources
    numbers = list(_per_row(sources))
    are_single = all(each.levels is None and each.width == 1 and not each.expression.smooth for each in numbers)
    if not are_single or not 0 < sources.mean_weight < math.inf:
        yield "the offset, trials, weights or errors are not one number a row"
    for term in coding.all_terms:
        if not _is_sound(term):
            yield f"the coding of {term.name!r} has the wrong shape"
    if not all(map(_is_sound_group, coding.groups)):
        yield "the coding of a group term has the wrong shape"
    if any(len({coding.groups[place].grouping.name for place in own}) > 1 for own in correlated(coding.groups)):
        yield "a bracket of correlated effects has two grouping factors"


def forget_rows(coding: Coding, rows: int) -> None:
    """Files of format version 2 took np.abs([x, z]) for a summary, and so hold fitted rows in place of new ones."""
    for variable in variables_of(coding):
        assert isinstance(variable.state, dict)
        for key, value in list(variable.state.items()):
            if isinstance(value, np.ndarray) and rows in value.shape[1:]:
                del variable.state[key]


def variables_of(coding: Coding) -> Iterator[Variable]:
    found = [part for term in coding.all_terms for part in term.parts]
    found += [part for term in coding.groups for part in (*term.parts, *term.grouping.factors)]
    return iter([*found, *_per_row(coding.sources)])


def _per_row(sources: Sources) -> Iterator[Variable]:
    return filter(None, [*sources.offsets, sources.trials, sources.weights, sources.standard_errors])


def is_safe(expression: Expression) -> bool:
    """Whether it uses only arithmetic, logic and the listed functions, and no method or attribute."""
    if expression.is_column and len(expression.columns) == 1:
        return True
    names = _CONSTANTS | {f"_{position}" for position in range(len(expression.columns))}
    try:
        return _is_safe(ast.parse(expression.code, mode="eval").body, names)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False


def _unsafe(expression: Expression) -> Iterator[str]:
    if not is_safe(expression):
        yield f"{expression.name[:80]} uses more than the arithmetic and the functions that a saved formula may have"


def _is_safe(node: ast.AST, names: set[str]) -> bool:
    if isinstance(node, ast.Name | ast.Attribute):
        return ast.unparse(node) in names
    if isinstance(node, ast.Call):
        are_plain = all(keyword.arg and not keyword.arg.startswith("_") for keyword in node.keywords)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        return are_plain and ast.unparse(node.func) in _FUNCTIONS and all(_is_safe(each, names) for each in arguments)
    return isinstance(node, _SYNTAX) and all(_is_safe(child, names) for child in ast.iter_child_nodes(node))


def _is_sound(term: Term) -> bool:
    if term.basis.ndim != 2 or term.basis.shape[1] != term.width or not term.parts:
        return False
    if not term.levels:
        return _multiply_to(term.parts, term.part_centres, len(term.basis)) and _fits(term.centre, len(term.basis))
    inner, outer = term.parts[: -term.depth], term.parts[-term.depth :]
    if not (term.depth and inner) or any(factor.levels is None for factor in outer):
        return False
    for level in term.levels:
        if len(level.codes) != term.depth or len(level.parts) != len(inner):
            return False
        if (own := level.term) is not None:
            shapes = [[(part.levels, part.width) for part in parts] for parts in (own.parts, level.parts)]
            if own.levels or not _is_sound(own) or shapes[0] != shapes[1]:
                return False
            if any(a.levels is None and a.width != b.width for a, b in zip(own.parts, inner, strict=True)):
                return False
    return sum(len(level.term.basis) for level in term.levels if level.term) == len(term.basis)


def _is_sound_group(term: GroupTerm) -> bool:
    factors, combinations = term.grouping.factors, term.grouping.combinations
    has_levels = combinations.size > 0 and combinations.shape[1:] == (len(factors),)
    is_square = term.basis.ndim == 2 and term.basis.shape[0] == term.basis.shape[1]
    are_factors = all(factor.levels is not None for factor in factors)
    return has_levels and is_square and are_factors and _multiply_to(term.parts, term.part_centres, len(term.basis))


def _multiply_to(parts: Sequence[Variable], centres: Sequence[Centre | None], width: int) -> bool:
    if len(parts) != len(centres) or math.prod(part.width for part in parts) != width:
        return False
    return all(centre is None or _fits(centre, part.width) for part, centre in zip(parts, centres, strict=True))


def _fits(centre: Centre, width: int) -> bool:
    return centre.coarse.shape == centre.fine.shape == (width,)
