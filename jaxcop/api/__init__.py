"""The calls whose results reach across the other folders, and the JSON of those results."""
