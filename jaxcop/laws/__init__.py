"""Location-scale laws on the line: the components of models, and fitted margins."""
