"""Many models at once: tables, subset search and averaging."""
