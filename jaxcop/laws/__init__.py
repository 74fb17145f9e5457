"""Laws on the line, and what a model that is made of them must give."""
