"""Label columns: booleans, missing marks, and one spelling for each level."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chibhs.files.cells import WORD, is_missing, tidy
from chibhs.files.options import option, quoted
from chibhs.files.raw_table import RawColumn

_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
_TYPOGRAPHY |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms
_FULL_STOP = re.compile(r"(?<=[^\W\d]{2})\.$")
_GENOTYPE = re.compile(r"(?i)(?:([a-z])/?\1)+")  # AA, Aa and aa are three things
_MANY = 20
_TRUTH = {"true": True, "false": False}


def to_labels(column: RawColumn, notes: list[str]) -> NDArray[Any]:
    """Booleans if every label is true or false, else text with one spelling for each level."""
    spellings, codes = column.distinct
    if all(label.lower() in _TRUTH or is_missing(label) for label in spellings):
        truths = [_TRUTH.get(label.lower(), np.nan) for label in spellings]
        if any(label.lower() == "none" for label in spellings):
            notes.append(f"In column {quoted(column.name)}, 'None' was read as missing.")
        return np.array(truths, bool if column.holds == WORD else object)[codes]
    spellings = _blank_out_missing(column.name, spellings, column.table.bare_na_is_missing, notes)
    return _objects(merge_spellings(column.name, spellings, np.bincount(codes), notes), codes)


def as_written(column: RawColumn) -> NDArray[np.object_]:
    return _objects(*column.distinct)


def _objects(labels: list[str], codes: NDArray[np.intp]) -> NDArray[np.object_]:
    return np.array([label or np.nan for label in labels], object)[codes]


def merge_spellings(name: str, labels: list[str], counts: NDArray[np.intp], notes: list[str]) -> list[str]:
    """For each label, the commonest of those that differ from it only in case, spacing or typography."""
    labels = [tidy(label) for label in labels]
    if len(labels) > _MANY and all(count == 1 or not label for count, label in zip(counts, labels, strict=True)):
        return labels  # identifiers, where case may be all that tells two apart
    groups: dict[str, dict[str, int]] = defaultdict(dict)
    for label, count in zip(labels, counts.tolist(), strict=True):
        plain = label if label.isascii() else label.translate(_TYPOGRAPHY)
        spellings = groups[_FULL_STOP.sub("", " ".join(plain.casefold().split()))]
        spellings[label] = spellings.get(label, 0) + count
    chosen, merges = {}, []
    for key, spellings in groups.items():
        if len(spellings) > 1 and not _GENOTYPE.fullmatch(key):
            commonest = max(sorted(spellings, key=str.istitle, reverse=True), key=spellings.__getitem__)
            chosen.update(dict.fromkeys(spellings, commonest))
            merges.append(f"{', '.join(map(quoted, spellings))} as {quoted(commonest)}")
    if merges:
        more = f"; and {len(merges) - 3} more" if len(merges) > 3 else ""
        notes.append(
            f"Column {quoted(name)} spells a label in several ways, read as one level: "
            f"{'; '.join(merges[:3])}{more}. To keep them apart, give {option('text_columns', name)}."
        )
    return [chosen.get(label, label) for label in labels]


def _blank_out_missing(name: str, labels: list[str], bare_na_is_missing: bool, notes: list[str]) -> list[str]:
    """Empty the labels that can only mean "missing". NA and None may be real, so they stay, with a note."""
    marks = dict.fromkeys(label for label in labels if 0 < len(label) <= 4 and is_missing(label))
    lost = [mark for mark in marks if mark == "#N/A" or (mark == "NA" and bare_na_is_missing)]
    kept = [mark for mark in marks if mark not in lost]
    if lost:
        notes.append(f"In text column {quoted(name)}, {' and '.join(map(repr, lost))} was read as missing.")
    if kept:
        notes.append(
            f"In text column {quoted(name)}, {' and '.join(map(repr, kept))} was kept as a label. "
            "Leave a cell empty to mark it missing."
        )
    return ["" if label in lost else label for label in labels] if lost else labels
