"""A design's terms coded anew, for the priors that define their own columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chibhs.data.design import Design
from chibhs.data.groups import fit_group_terms
from chibhs.data.terms import Uncoded, fit_terms
from chibhs.data.traps import centred_slopes


def recoded(design: Design, methods: Sequence[str], group_method: str) -> Design:
    """With one method of `fit_term` for each term. The result has no `inputs`, which nothing later needs.

    It gains the notes that depend on the final coding.
    """
    inputs, groups, terms, matrix = design.inputs, design.groups, list(design.terms), design.matrix
    if group_method != design.standardize:
        groups = fit_group_terms([(term.grouping, term.parts, term.bracket) for term in groups], inputs, group_method)
    if changed := {j: design.terms[j] for j, method in enumerate(methods) if method != design.standardize}:
        columns = np.split(matrix, np.cumsum(design.widths)[:-1], axis=1)
        uncoded = (
            Uncoded(t.parts, [inputs[part] for part in t.parts], t.depth, methods[j]) for j, t in changed.items()
        )
        for (index, term), fitted in zip(changed.items(), fit_terms(uncoded), strict=True):
            if fitted is not None:
                # A nested term may vary within other levels once its numbers are centred.
                named = term if len(term.basis) == len(fitted[0].basis) else fitted[0]
                terms[index] = replace(fitted[0], name=term.name, coefficient_names=named.coefficient_names)
                columns[index] = fitted[1]
        matrix = np.asfortranarray(np.hstack(columns))
    notes = (*design.notes, *centred_slopes(groups, inputs))
    return replace(design, terms=tuple(terms), matrix=matrix, groups=groups, inputs={}, notes=notes)
