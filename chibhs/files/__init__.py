"""From a file to a DataFrame, by way of a `RawTable` of text cells where the format has no types of its own."""
