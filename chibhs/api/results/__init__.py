"""What the public calls return: immutable wrappers over a record and its provenance."""
