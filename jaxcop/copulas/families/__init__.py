"""The parametric families, a file each."""
