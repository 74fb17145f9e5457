"""The empirical beta copula."""
