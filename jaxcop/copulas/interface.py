"""What every kind of copula can do: the families, the spline and the empirical beta."""

import math
from typing import cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.place import Place, PlaceLike, as_place, logs_of
from jaxcop.numerics.logspace import NOTHING, tiny
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.runtime.arrays import (
    FloatArray,
    Pytree,
    array_module,
    as_floats,
    call_in_precision,
    is_traced,
)


class BaseCopula(Pytree):
    """The joint law of two uniform variables U and V, or a batch of such laws."""

    def _log_parts(
        self, u: Place, v: Place, tails: bool, transposed: bool = False
    ) -> Float[FloatArray, "3 *cells"]:
        """As `cases.by_cases` returns them."""
        raise NotImplementedError

    @lenient()
    def log_prob(self, u: PlaceLike, v: PlaceLike) -> Floats:
        """Return log P(U in u | V in v), or a log density in U where u is a point.

        Each argument is a `Place`, or numbers, which are points. They broadcast together.
        """
        _, within, _ = self._log_parts(as_place("u", u), as_place("v", v), tails=False)
        return cast(Floats, within)

    @lenient()
    def condition(self, u: PlaceLike, given: PlaceLike, *, transposed: bool = False) -> Place:
        """Return the place of u in the law of U given V, as the next tree of a vine needs it.

        A point stays a point, and the width of an interval is its `log_prob`'s probability.

        Args:
            u: A `Place` of U, or numbers, which are points.
            given: The same for V.
            transposed: If true, `u` is the place of V, and `given` that of U.
        """
        place = as_place("u", u)
        found = self._log_parts(place, as_place("given", given), tails=True, transposed=transposed)
        xp = array_module(found)
        valid = ~xp.isnan(found).any(axis=0)
        on_edge = place.is_point & (xp.minimum(place.log_below, place.log_above) == -np.inf)
        # A share that was 0 stays so, and no other becomes so. A point at 0 or 1 stays there.
        shares = [
            xp.where(on_edge | (own == -np.inf), own, xp.maximum(new, NOTHING)).astype(found.dtype)
            for own, new in zip(logs_of(place), found, strict=True)
        ]
        logs = [xp.where(valid, own, np.nan) for own in shares]
        return jax.tree.unflatten(jax.tree.structure(place), logs)

    def log_cell(self, u_lower: Numbers, u_upper: Numbers, v: Numbers) -> Array:
        """Return log P(u_lower < U <= u_upper | V = v).

        It is `log_prob`, but for two things. It is -inf where the ends meet, and where the probability
        underflows it is the log of the least float.
        """
        for name, given in {"u_lower": u_lower, "u_upper": u_upper, "v": v}.items():
            as_place(name, given)
        ends = as_floats("u_lower", u_lower), as_floats("u_upper", u_upper)
        if not is_traced(ends) and np.any(ends[0] > ends[1]):
            raise ValueError("u_lower must not exceed u_upper")

        def of_interval(_: object, lower: Array, upper: Array, v: Array) -> Array:
            u = Place(lower, upper)
            logs = self.log_prob(u, v)
            xp = array_module(logs)
            held = xp.where(logs == -np.inf, math.log(tiny(logs)), logs)
            return xp.where(u.is_point, -np.inf, held)

        return call_in_precision(of_interval, self, u_lower, u_upper, v)
