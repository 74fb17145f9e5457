"""Places: the points and intervals of (0, 1) at which a copula is evaluated."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.numerics import normal
from jaxcop.numerics.logspace import NOTHING, log, log_difference, log_sum
from jaxcop.numerics.types import Flags, Floats, Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import (
    FloatArray,
    Index,
    array_module,
    as_floats,
    call_in_precision,
    checked_index,
    describe,
    is_traced,
    precision_of,
    require,
)
from jaxcop.runtime.blocks import at_points

Flag = TypeVar("Flag", bool, Flags)


@jax.tree_util.register_pytree_node_class
class Place:
    """An array of points and intervals of (0, 1), in any mixture, which is accurate in both tails.

    A continuous value lies at a point, and a level of an ordinal variable covers an interval. A place
    is a pytree, and can be differentiated in its ends. It is indexed as an array is. It holds the logs of
    the shares of (0, 1) below, within and above it, as `log_below`, `log_width` and `log_above`.

    An end that passes 0 or 1 by rounding is that end, and nothing has a slope in an end at 0 or 1.
    Other ends outside [0, 1], or out of order, are an error, or give NaN under a JAX transformation.

    Args:
        lower: The lower ends. Given alone, they are points.
        upper: The upper ends, which broadcast with them. Equal ends are a point.

    Examples:
        >>> jc.Place([0.0, 0.4, 0.7], [0.4, 0.4, 1.0]).is_point
        array([False,  True, False])
        >>> print(f"{jc.Place.from_scores(10.0).above:.2e}")
        7.62e-24
    """

    # NumPy arrays, so that nothing is rounded. A JAX transformation puts its own arrays here.
    log_below: Floats
    log_width: Floats
    log_above: Floats
    # Known from how it was made, so that a trace can leave out the formulas for intervals.
    _only_points: bool

    def __init__(self, lower: Numbers, upper: Numbers | None = None) -> None:
        given = {"a place": lower} if upper is None else {"lower": lower, "upper": upper}
        dtype = precision_of(*given.values())
        ends = [_within_unit(name, end) for name, end in given.items()]
        _require_ordered(ends[0], ends[-1])
        xp = array_module(ends)
        low, high = xp.broadcast_arrays(ends[0], ends[-1])
        valid = (low >= 0) & (low <= high) & (high <= 1)
        logs = [xp.where(valid, _log(share), np.nan) for share in (low, high - low, 1 - high)]
        if xp is np:
            logs = [log.astype(dtype) for log in logs]
        self.log_below, self.log_width, self.log_above = logs
        self._only_points = upper is None

    @staticmethod
    def from_scores(lower: Numbers, upper: Numbers | None = None) -> Place:
        """Return the places whose ends have these normal scores, which may be infinite.

        A score of 6 is the probability 1 in float32. Given as a score, it keeps its digits.
        """
        given = {"a score": lower} if upper is None else {"lower": lower, "upper": upper}
        ends = [as_floats(name, end) for name, end in given.items()]
        for name, end in zip(given, ends, strict=True):
            require(name, end, lambda z: ~np.isnan(z), "not be NaN", where="at index")
        _require_ordered(ends[0], ends[-1])
        return call_in_precision(partial(at_points, _from_scores, ()), (), *given.values())

    @property
    def lower(self) -> Floats:
        """The lower ends."""
        return self._xp.exp(self.log_below)

    @property
    def upper(self) -> Floats:
        """The upper ends."""
        up_to = self.lower + self.width
        return self._xp.where(self.is_point | (up_to < 0.5), up_to, 1 - self.above)

    @property
    def width(self) -> Floats:
        """upper - lower, which keeps its digits however narrow the interval is."""
        return self._xp.exp(self.log_width)

    @property
    def above(self) -> Floats:
        """1 - upper, which keeps its digits however near 1 the end is."""
        return self._xp.exp(self.log_above)

    @property
    def is_point(self) -> Flags:
        """Whether each place is a point."""
        return self.log_width == -np.inf

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array of places."""
        return np.shape(self.log_width)

    @property
    def _xp(self) -> ModuleType:
        return jnp if isinstance(self.log_width, Array) else np

    def __getitem__(self, index: Index) -> Place:
        if self._xp is jnp:
            index = checked_index(index, self.shape)
        return jax.tree.map(operator.itemgetter(index), self)

    def __repr__(self) -> str:
        # JAX rebuilds pytrees with other objects as leaves.
        if is_traced(self) or not hasattr(self.log_width, "dtype"):
            return f"Place(log_width={self.log_width!r})"
        return describe(self, lower=self.lower, upper=self.upper)

    def tree_flatten(self) -> tuple[tuple[FloatArray, ...], bool]:
        """Take the place apart for JAX."""
        return logs_of(self), self._only_points

    @staticmethod
    def tree_unflatten(only_points: bool, logs: tuple[FloatArray, FloatArray, FloatArray]) -> Place:
        """Undo `tree_flatten`."""
        return from_logs(*logs, only_points=only_points)


# What users may pass for a place. Bare numbers are points.
PlaceLike: TypeAlias = Place | Numbers


def as_place(name: str, given: PlaceLike) -> Place:
    """`name` is what an error message calls it."""
    if isinstance(given, Place):
        return given
    _within_unit(name, given)
    return Place(given)


def logs_of(place: Place) -> tuple[Floats, Floats, Floats]:
    return place.log_below, place.log_width, place.log_above


def log_size(place: Place) -> Floats:
    """The `log_prob` of a place under independence: its log width, or 0 for a point."""
    return place._xp.where(place.is_point, 0, place.log_width)


def from_logs(
    below: FloatArray, width: FloatArray, above: FloatArray, *, only_points: bool = False
) -> Place:
    """The places with these logs of their three shares, which are not checked."""
    place = object.__new__(Place)
    place.log_below, place.log_width, place.log_above = cast("list[Floats]", [below, width, above])
    place._only_points = only_points
    return place


def from_shares(below: FloatArray, width: FloatArray, above: FloatArray) -> Place:
    """The places with these three shares, which sum to 1."""
    return from_logs(_log(below), _log(width), _log(above))


def categories_of(shares: FloatArray) -> Place:
    """The intervals of categories that have these shares along the last axis, from the lowest up."""
    xp = array_module(shares)
    nothing = xp.zeros_like(shares[..., :1])
    below = xp.concatenate([nothing, xp.cumsum(shares, -1)[..., :-1]], -1)
    above = xp.concatenate([xp.cumsum(shares[..., ::-1], -1)[..., -2::-1], nothing], -1)
    return from_shares(below, shares, above)


def point_at(unit: Unit) -> Place:
    nothing = array_module(unit).full_like(unit.log, -np.inf)
    return from_logs(unit.log, nothing, unit.log1m, only_points=True)


def points_between(below: FloatArray, above: FloatArray) -> Place:
    """The points below / (below + above), held inside the range of every family."""
    xp = array_module((below, above))
    total = below + above
    log_below, log_above = (xp.log(xp.maximum(share / total, 1e-290)) for share in (below, above))
    return from_logs(log_below, xp.full(total.shape, -np.inf), log_above, only_points=True)


def from_logits(logit: Floats) -> Place:
    """The points p at which log(p / (1 - p)) has these values."""
    nothing = np.full(np.shape(logit), -np.inf)
    # This vectorises, which `np.logaddexp` does not.
    rest = np.log1p(np.exp(-np.abs(logit)))
    below, above = np.minimum(logit, 0) - rest, -np.maximum(logit, 0) - rest
    return from_logs(below, nothing, above, only_points=True)


class PlaceKinds(NamedTuple, Generic[Flag]):
    """Which kinds of place are meant, or, as arrays, which kind each place is.

    A *sliver* is an interval so narrow, beside its distance from 0 and 1, that a difference of CDFs
    over it would cancel. The density in its middle is then the more accurate.
    """

    point: Flag
    sliver: Flag
    wide: Flag


def kinds_of(place: Place) -> PlaceKinds[Flags]:
    """A place that is NaN is of no kind."""
    # Here the two errors are about equal. The share is 1e-6 in float64.
    narrowest = 0.385 * math.log(jnp.finfo(place.log_width.dtype).eps)
    nearer_tail = place._xp.minimum(place.log_below, place.log_above)
    wide = place.log_width > nearer_tail + narrowest
    return PlaceKinds(place.is_point, ~wide & (place.log_width > -np.inf), wide)


def possible_kinds(place: Place) -> PlaceKinds[bool]:
    """Those that a place holds, or, if it is traced, may hold."""
    if is_traced(place):
        return PlaceKinds(True, not place._only_points, not place._only_points)
    return PlaceKinds(*(bool(flags.any()) for flags in kinds_of(jax.tree.map(np.asarray, place))))


def _log(share: FloatArray) -> FloatArray:
    """It is -inf at 0, with no warning, and with a slope of 0 there."""
    xp = array_module(share)
    return xp.where(share <= 0, -np.inf, xp.log(xp.where(share <= 0, 1, share)))


def _within_unit(name: str, given: Numbers) -> FloatArray:
    """Return the ends, with any that pass 0 or 1 by rounding moved back."""
    end = as_floats(name, given)
    # This allows for a long sum of shares.
    slack = float(jnp.finfo(end.dtype if is_traced(end) else precision_of(given)).eps) ** (2 / 3)
    require(name, end, lambda p: abs(p - 0.5) <= 0.5 + slack, "be in [0, 1]", where="at index")
    xp = array_module(end)
    end = xp.where((end <= 0) & (end >= -slack), 0, end)
    return xp.where((end >= 1) & (end <= 1 + slack), 1, end)


def _require_ordered(lower: FloatArray, upper: FloatArray) -> None:
    if not is_traced((lower, upper)):
        ends = np.stack(np.broadcast_arrays(lower, upper), axis=-1)
        rule = "have its lower end first"
        require("an interval", ends, lambda own: own[..., 0] <= own[..., 1], rule, 1, "at index")


def _from_scores(_: object, *ends: Array) -> Place:
    lower, upper = jnp.broadcast_arrays(ends[0], ends[-1])
    # Beyond this a score is an infinite one, and its square still fits in a float32.
    low, high = (jnp.clip(end, -1e14, 1e14) for end in (lower, upper))
    below = jnp.where(low > -1e14, normal.log_cdf(low), -jnp.inf)
    above = jnp.where(high < 1e14, normal.log_cdf(-high), -jnp.inf)
    width = jnp.full_like(below, -jnp.inf)
    if len(ends) > 1:
        width = jnp.where(low < high, _log_mass_between(low, high), width)
    place = from_logs(below, width, above, only_points=len(ends) == 1)
    return jax.tree.map(lambda log: jnp.where(lower <= upper, log, jnp.nan), place)


def _log_mass_between(low: Array, high: Array) -> Array:
    """That of the standard normal law. It is finite even if the scores are not in order."""
    on_right = low + high > 0
    nearer = jnp.where(on_right, -low, high)
    farther = jnp.where(on_right, -high, low)
    by_difference = log_difference(normal.log_cdf(nearer), normal.log_cdf(farther))
    gap = high - low
    middle = (low + high) / 2
    narrow = (gap > 0) & (gap * (1 + jnp.abs(middle)) < float(jnp.finfo(gap.dtype).eps) ** (1 / 3))
    by_midpoint = log(jnp.where(narrow, gap, 1)) + normal.log_pdf(jnp.where(narrow, middle, 0))
    return jnp.where(narrow, by_midpoint, by_difference)


class Ends(NamedTuple):
    """Some points, by the logs of the shares on each side of them, which are finite."""

    below: Floats
    above: Floats

    @property
    def logit(self) -> Floats:
        return self.below - self.above


def ends_of(place: Place) -> Ends:
    """The lower and the upper ends, along a new first axis."""
    below, width, above = _finite_logs(place)
    stack = place._xp.stack
    # One call for both, which compiles once.
    up_to, onward = _log_sum(stack([below, above]), width)
    return Ends(stack([below, up_to]), stack([onward, above]))


def middle_of(place: Place) -> Ends:
    below, width, above = _finite_logs(place)
    if place._only_points:
        return Ends(below, above)
    half = width - math.log(2)
    return Ends(_log_sum(below, half), _log_sum(above, half))


def with_points(place: Place, chosen: Flags) -> Place:
    """The places, with the point in the middle of each chosen one in its stead."""
    below, above = middle_of(place)
    return where(chosen, from_logs(below, np.full_like(below, -np.inf), above), place)


def where(chosen: Flags, place: Place, otherwise: Place) -> Place:
    both = zip(logs_of(place), logs_of(otherwise), strict=True)
    return from_logs(*(np.where(chosen, *logs) for logs in both))


def with_gaps(place: Place, chosen: Flags) -> Place:
    """The places, with NaN for the chosen ones."""
    return jax.tree.map(lambda log: np.where(chosen, np.nan, log), place)


def reflected(place: Place, chosen: Array) -> Place:
    """The places of 1 - U where `chosen` holds, and of U elsewhere."""
    below, width, above = logs_of(place)
    first, last = jnp.where(chosen, above, below), jnp.where(chosen, below, above)
    return from_logs(first, width, last, only_points=place._only_points)


def joined(places: Sequence[Place]) -> Place:
    """Flat arrays of places, end to end."""
    return from_logs(
        *map(array_module(places).concatenate, zip(*map(logs_of, places), strict=True))
    )


def with_neighbours(place: Place) -> list[Place]:
    """The intervals from 0 up to these places, these, and those from these up to 1."""
    ends = ends_of(place)
    nothing = place._xp.full_like(place.log_width, -np.inf)
    return [
        from_logs(nothing, place.log_below, ends.above[0]),
        place,
        from_logs(ends.below[1], place.log_above, nothing),
    ]


def _finite_logs(place: Place) -> list[Floats]:
    xp = place._xp
    return [xp.where(own < NOTHING, NOTHING, own) for own in logs_of(place)]


def _log_sum(first: Floats, second: Floats) -> Floats:
    if isinstance(first, Array):
        return cast(Floats, log_sum(first, second))
    # This vectorises, which `np.logaddexp` does not.
    return np.maximum(first, second) + np.log1p(np.exp(-np.abs(first - second)))
