"""How large a design may be."""

from chibhs.errors import LimitError

MAX_BYTES = 4e9
MAX_TERMS = 500_000


def check_size(rows: int, columns: int, workspace: int = 0) -> None:
    """Refuse a design that would not fit. `workspace` counts further numbers held while it is built."""
    size = 8 * (rows * columns + workspace)
    if size > MAX_BYTES:
        raise LimitError(
            f"The design would have {rows:,} rows and {columns:,} columns and need about "
            f"{size / 1e9:,.1f} GB; the limit is {MAX_BYTES / 1e9:g} GB. Use fewer terms, levels or rows."
        )


def check_term_count(rows: int, terms: int) -> None:
    """Refuse a formula before it expands to more terms than can be handled."""
    if terms > MAX_TERMS:
        raise LimitError(
            f"The formula expands to about {terms:,} terms, whose design would need at least "
            f"{8 * rows * terms / 1e9:,.1f} GB; the limit is {MAX_TERMS:,} terms. Use fewer interactions."
        )
