"""A density that is fitted to posterior draws, for jumps between modes and for bridge and importance sampling."""
