"""Files to a table, and a formula to a standardised design."""
