"""Tables of results, and how they print."""
