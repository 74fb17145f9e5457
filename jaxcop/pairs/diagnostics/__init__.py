"""Numbers that say whether a fit is adequate."""
