"""Pairs of columns: their margins, their fits, and whether those are adequate."""
