"""Label columns: booleans, missing marks, and one spelling for each level."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from chibhs.files.cells import WORD, is_missing, tidy
from chibhs.files.notes import screen_only
from chibhs.files.options import option, quoted
from chibhs.files.raw_table import MeaningOfNA, RawColumn

_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
_TYPOGRAPHY |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms
_FULL_STOP = re.compile(r"(?<=[^\W\d]{2})\.$")
_GENOTYPE = re.compile(r"(?i)(?:([a-z])/?\1)+")  # AA, Aa and aa are three things
_LETTERS = re.compile(r"[^\W\d_]+")
# Answers that are words, or stand for words, though they are as short as codes.
_SHORT_WORDS = frozenset({"yes", "no", "ja", "si", "sí", "ne", "да", "ok", "on", "up", "y", "n", "m", "f", "t"})
_CODE = re.compile(r"[A-Z]{2}")
_REGIONS = frozenset({"EU", "EMEA", "APAC", "APJ", "LATAM"})
_ALLELES = re.compile(r"[ACGT]{2}|AB|BB")
_MANY = 20
_TRUTH = {"true": True, "false": False}


def to_labels(column: RawColumn, notes: list[str]) -> Any:
    """Booleans if every label is true or false, else text with one spelling for each level."""
    spellings, codes = column.distinct
    if all(label.lower() in _TRUTH or is_missing(label) for label in spellings):
        truths = [_TRUTH.get(label.lower(), np.nan) for label in spellings]
        if any(label.lower() == "none" for label in spellings):
            notes.append(f"In column {quoted(column.name)}, 'None' was read as missing.")
        return np.array(truths, bool if column.holds == WORD else object)[codes]
    spellings = blank_out_missing(column.name, spellings, column.table.meaning_of_na, notes)
    return as_text(merge_spellings(column.name, spellings, np.bincount(codes), notes), codes)


def as_written(column: RawColumn) -> Any:
    return as_text(*column.distinct)


def as_text(labels: list[str], codes: NDArray[np.intp]) -> Any:
    """Each row's label, in the type that pandas gives to text. An empty label is missing."""
    return pd.Series(np.array([label or np.nan for label in labels], object)).array.take(codes)


def merge_spellings(name: str, labels: list[str], counts: NDArray[np.intp], notes: list[str]) -> list[str]:
    """For each label, the commonest of those that are plainly the same word."""
    labels = [tidy(label) for label in labels]
    if len(labels) > _MANY and all(count == 1 or not label for count, label in zip(counts, labels, strict=True)):
        return labels  # identifiers, where case may be all that tells two apart
    totals: Counter[str] = Counter()
    for label, count in zip(labels, counts.tolist(), strict=True):
        totals[label] += count
    chosen, merges, apart = {}, [], []
    for alike in _groups(totals, lambda label: _plain(label).casefold()):
        is_one_word = _is_one_word({_plain(label) for label in alike})
        if not is_one_word and not _GENOTYPE.fullmatch(alike[0]):
            apart.append(alike)
        for spellings in [alike] if is_one_word else _groups(alike, _plain):
            commonest = max(sorted(spellings, key=str.istitle, reverse=True), key=totals.__getitem__)
            chosen.update(dict.fromkeys(spellings, commonest))
            merges.append(f"{', '.join(map(quoted, spellings))} as {quoted(commonest)}")
    if merges:
        more = f"; and {len(merges) - 3} more" if len(merges) > 3 else ""
        examples = screen_only(f": {'; '.join(merges[:3])}{more}")
        notes.append(
            f"Column {quoted(name)} spells a label in several ways, read as one level{examples}. "
            f"To keep them apart, give {option('text_columns', name)}."
        )
    if apart:
        examples = screen_only(f": {', '.join(map(quoted, apart[0][:4]))}")
        notes.append(
            f"Column {quoted(name)} has codes that differ only in case{examples}. "
            "They were kept apart; if they are one level, spell them alike."
        )
    return [chosen.get(label, label) for label in labels]


def _groups(labels: Iterable[str], key: Callable[[str], str]) -> list[list[str]]:
    """The sets of two or more labels that have one key."""
    groups = defaultdict(list)
    for label in labels:
        groups[key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def _plain(label: str) -> str:
    """With ordinary spaces, quotes, dashes and widths, and no last full stop."""
    return _FULL_STOP.sub("", " ".join((label if label.isascii() else label.translate(_TYPOGRAPHY)).split()))


def _is_one_word(cases: set[str]) -> bool:
    """Whether these are Yes, yes and YES, and not codes such as Ab and aB, or mg and Mg, whose case has meaning."""
    word = min(cases).casefold()
    if len(cases) == 1 or word in _SHORT_WORDS:
        return True
    longest = max(map(len, _LETTERS.findall(word)), default=0)
    unusual = [case for case in cases if case not in (case.lower(), case.upper(), case.title(), case.capitalize())]
    # A longer word may have one spelling of its own, as McDonald has.
    return longest >= 3 and len(unusual) <= (longest >= 5) and not _GENOTYPE.fullmatch(word)


def blank_out_missing(name: str, labels: list[str], meaning_of_na: MeaningOfNA, notes: list[str]) -> list[str]:
    """Empty the labels that mean "missing". Those that may be real, such as None, stay. A note says which."""
    marks = dict.fromkeys(label for label in labels if 0 < len(label) <= 4 and is_missing(label))
    lost = [mark for mark in marks if mark == "#N/A"]
    if "NA" in marks and meaning_of_na != "label" and (meaning_of_na == "missing" or not _are_codes_like_na(labels)):
        lost.append("NA")
    if lost:
        notes.append(
            f"In text column {quoted(name)}, {' and '.join(map(repr, lost))} was read as missing. "
            f"To keep it as a label, give {option('text_columns', name)}."
        )
    if kept := [mark for mark in marks if mark not in lost]:
        notes.append(
            f"In text column {quoted(name)}, {' and '.join(map(repr, kept))} was kept as a label. "
            f"If it marks a missing value, give {option('na', kept[0])}."
        )
    return ["" if label in lost else label for label in labels] if lost else labels


def _are_codes_like_na(labels: list[str]) -> bool:
    """Whether NA may be North America or Namibia. Beside NO and YES, or genotypes such as AA and AG, it is not."""
    others = {label for label in labels if not is_missing(label)}
    if others & _REGIONS:
        return True
    are_answers = all(label.lower() in _SHORT_WORDS for label in others)
    are_genotypes = all(map(_ALLELES.fullmatch, others)) and any(map(_GENOTYPE.fullmatch, others))
    codes = sum(_CODE.fullmatch(label) is not None for label in others)
    return 2 * codes >= len(others) and not are_answers and not are_genotypes
