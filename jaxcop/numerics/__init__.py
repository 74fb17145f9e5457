"""Log-space helpers, special functions, quadrature, root finding and the solver. No copulas."""
