"""Places, cells, the families and `log_prob`. It is pure JAX and NumPy."""
