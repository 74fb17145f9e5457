"""Generating models: laws, mixtures and ordinal regressions."""
