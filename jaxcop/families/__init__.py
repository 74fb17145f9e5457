"""One file a copula family, the registry, and rotation."""
