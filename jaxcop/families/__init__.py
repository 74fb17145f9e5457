"""The parametric copulas.

`base.py` says what a family must give, and each family has a file of its own, of which `gumbel.py`
is a short example. `rotation.py` rotates them, `registry.py` finds them by name, and `copula.py`
holds the class that users see.
"""
