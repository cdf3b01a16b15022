"""A Markov chain over the indicators of the terms, for spaces too large to enumerate."""
