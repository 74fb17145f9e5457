"""One objective and one search, and their callers: KL projection and fitting."""
