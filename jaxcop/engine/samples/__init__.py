"""The engine's tables for samples. Each kind of cell has its own way of filling tiles."""
