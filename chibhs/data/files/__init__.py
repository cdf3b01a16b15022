"""Files to a table."""
