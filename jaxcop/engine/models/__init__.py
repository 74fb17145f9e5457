"""The tables of models, and their minima under a trace."""
