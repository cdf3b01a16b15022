"""Files to a table: `read_table` and its parts."""

from chibhs.data.files.reader import read_table

__all__ = ["read_table"]
