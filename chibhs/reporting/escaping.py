"""Keeps the user's text as text in a terminal, a spreadsheet, Markdown and LaTeX."""

import re

# Control characters, the marks that reverse the direction of text, line separators and lone surrogates.
_HIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# An underscore inside a word, a tilde between spaces and a bound such as <0.01 mean nothing to Markdown.
_MARKDOWN = re.compile(r"[\\`*\[\]|$#{}^@]|(?<![^\W_])_|_(?![^\W_])|(?<! )~|~(?! )|:(?=//)|&|<(?!0)|>(?!0)")
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_LATEX = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "&%$#_{}"},
        **{mark: f"{{{mark}}}" for mark in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "±": r"$\pm$",
    }
)


def visible(text: str) -> str:
    """One line, in which characters that would steer a terminal are spelt out."""
    text = re.sub(r"[\t\r\n]+", " ", text)
    return _HIDDEN.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def for_terminal(text: str, encoding: str = "utf-8") -> str:
    """Visible text that a stream with this encoding can carry."""
    text = visible(text)
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+/-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def for_spreadsheet(text: str) -> str:
    """An apostrophe goes before what a spreadsheet would run as a formula."""
    text = visible(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def for_markdown(text: str) -> str:
    return _MARKDOWN.sub(lambda match: _ENTITIES.get(match[0], "\\" + match[0]), visible(text))


def for_latex(text: str) -> str:
    return visible(text).translate(_LATEX)
