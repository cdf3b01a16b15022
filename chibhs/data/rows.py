"""The rows that a call's data stand for, once `subset` has chosen them and `frequencies` has repeated them."""

from typing import Any

import numpy as np

from chibhs.data.dataset import Dataset, require_one_order
from chibhs.data.design import row_name
from chibhs.data.expressions import per_row_option
from chibhs.data.subset import chosen_rows
from chibhs.data.variables import numbers_where_complete
from chibhs.errors import DataError, LimitError

# Each chain holds several numbers for every row, so more rows than these take gigabytes in even the smallest model.
MAX_REPEATED_ROWS = 10_000_000


def rows_in_use(data: Any, subset: Any = None, frequencies: Any = None) -> Dataset:
    """A table of the caller's own. `data` may be a `Dataset` that an outer call has already prepared."""
    table = data.copy() if isinstance(data, Dataset) else Dataset(data)
    if not table.n or not table.names:
        raise DataError(f"The data have no {'rows' if table.names else 'columns'}.")
    require_one_order(data=table.source, subset=subset, frequencies=frequencies)
    if subset is not None:
        table = chosen_rows(table, subset)
    return table if frequencies is None else _repeated(table, frequencies)


def _repeated(table: Dataset, frequencies: Any) -> Dataset:
    expression = per_row_option("frequencies", frequencies, table)
    assert expression is not None
    counts, name = numbers_where_complete("frequencies", expression, table), expression.name
    if (bad := ~(counts >= 0) | (counts % 1 != 0)).any():
        count, where = counts[bad.argmax()], row_name(int(table.origins[bad.argmax()]))
        fault = "missing" if np.isnan(count) else f"{'negative' if count < 0 else 'fractional'} ({count:.15g})"
        remedy = " For precisions, use weights." if count > 0 else ""
        raise DataError(
            f"The frequency {name!r} is {fault} in {where}, but frequencies count rows, and must be whole numbers, "
            f"0 or more. Correct or remove that row.{remedy}"
        )
    if (past := np.minimum(counts, MAX_REPEATED_ROWS + 1).cumsum() > MAX_REPEATED_ROWS).any():
        raise LimitError(
            f"The frequencies {name!r} sum past the limit of {MAX_REPEATED_ROWS:,} rows at "
            f"{row_name(int(table.origins[past.argmax()]))}. For a binary response, give the counts as "
            "cbind(successes, failures), which repeats no row."
        )
    if not (total := int(counts.sum())):
        raise DataError(f"The frequencies {name!r} are all 0, so there are no rows.")
    table.reserved += expression.columns
    note = f"By the frequencies {name!r}, {table.n:,} rows stand for {total:,}."
    return table.take(np.repeat(np.arange(table.n), counts.astype(np.intp)), note)
