"""Observed pairs: levels, ranks and ties."""
