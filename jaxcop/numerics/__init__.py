"""Pure mathematics: log space, special functions, quadrature rules and roots."""
