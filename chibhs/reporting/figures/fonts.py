"""Installed fonts for the characters that Matplotlib's own lacks, such as Chinese ones."""

from collections.abc import Iterator
from functools import cache

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.font_manager import FontEntry, FontProperties, fontManager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def with_fallback_fonts(ax: Axes) -> Axes:
    """Add to each label's fonts those that it needs. Where none is installed, Matplotlib warns as it draws."""
    for text in ax.findobj(Text):
        if not text.get_text().isascii():
            own = font_manager.findfont(text.get_fontproperties())
            lacking = "".join(sorted(_lacking(own, text.get_text())))
            if lacking and (families := _families_with(lacking)):
                text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *families])])
    return ax


def _lacking(path: str, characters: str) -> set[str]:
    return {character for character in characters if character.isprintable() and ord(character) not in _glyphs(path)}


@cache
def _glyphs(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _families_with(characters: str) -> tuple[str, ...]:
    families = []
    for entry in _installed():
        if len(_lacking(entry.fname, characters)) < len(characters):
            # A family's name may lead Matplotlib to another of its files.
            rest = _lacking(font_manager.findfont(FontProperties(family=[entry.name])), characters)
            if len(rest) < len(characters):
                families.append(entry.name)
                characters = "".join(rest)
        if not characters:
            break
    return tuple(families)


def _installed() -> Iterator[FontEntry]:
    """The fonts that Matplotlib has listed, and then any that were installed since it made its list."""
    yield from _usable(fontManager.ttflist)
    listed = len(fontManager.ttflist)
    for path in sorted(set(font_manager.findSystemFonts()) - {entry.fname for entry in fontManager.ttflist}):
        try:
            fontManager.addfont(path)
        except (OSError, RuntimeError, ValueError):  # such as a font of coloured bitmaps
            continue
    yield from _usable(fontManager.ttflist[listed:])


def _usable(entries: list[FontEntry]) -> list[FontEntry]:
    """Upright ones, sans-serif first. The Last Resort font has every character, but draws each as a box."""
    upright = [
        entry for entry in entries if entry.style == "normal" and "LastResort" not in entry.name.replace(" ", "")
    ]
    return sorted(upright, key=lambda entry: ("Sans" not in entry.name, entry.name, entry.fname))
