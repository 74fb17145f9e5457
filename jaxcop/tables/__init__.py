"""Reading and screening the user's tables."""
