"""From a formula and a table, or from plain arrays, to a standardised design."""
