"""A command as text that the user's shell will split into the same words."""

import os
import re
import shlex
import sys
from collections.abc import Sequence

_BARE = re.compile(r"[\w./\\:][\w./\\:-]*|--[a-z-]+|-", re.ASCII)
# PowerShell takes curly quotes for straight ones.
_SINGLE_QUOTES = re.compile("['\u2018-\u201b]")
_DIFFER_BY_SHELL = re.compile('["$`%\u201c-\u201e]|\\\\$')


def shell_line(words: Sequence[str]) -> str:
    if not sys.platform.startswith("win"):
        return shlex.join(words)
    return " ".join(map(_for_windows, words))


def _for_windows(word: str) -> str:
    """Double quotes serve both of its shells, unless the word has a character that one of them would act on."""
    if _BARE.fullmatch(word):
        return word
    if not _DIFFER_BY_SHELL.search(word):
        return f'"{word}"'
    # cmd.exe sets PROMPT for the programs that it starts, and PowerShell does not.
    if "PROMPT" not in os.environ:
        return "'" + _SINGLE_QUOTES.sub(r"\g<0>\g<0>", word) + "'"
    # In cmd.exe nothing escapes a % inside quotes. The program reads "" as a quote, and halves backslashes before one.
    pieces = (re.sub(r'(\\+)(?="|$)', r"\1\1", piece).replace('"', '""') for piece in word.split("%"))
    return "^%".join(f'"{piece}"' for piece in pieces)
