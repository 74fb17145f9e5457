"""Tables of cells, the objective, the solver and the search. Arrays in, arrays out."""
