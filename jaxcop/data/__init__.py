"""Files, and columns with their levels."""
