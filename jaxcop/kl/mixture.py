"""Mixtures, in which each category has its own location-scale law of Y."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.laws.base import Law
from jaxcop.laws.batch import broadcast
from jaxcop.laws.custom import CustomLaw
from jaxcop.laws.model import SHARED, Model, Nodes, are_shares, checked_shares
from jaxcop.laws.rules import BaseRule, Span, kinks_of, sinh_nodes, standard_nodes, standard_span
from jaxcop.numerics.logspace import at_least, log, log_near_one, tiny
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit, select
from jaxcop.runtime.arrays import FloatArray, describe, is_traced

Result = TypeVar("Result")
# Shared nodes are densest within this share of the components' typical core. It gave the least
# error on mixtures like the paper's.
_SHARED_CORE = 0.85


class _ByCategory(Law):
    """Laws of several kinds, side by side along a last axis. `_stack_laws` makes one.

    Each kind has parameters for every category, and `member` says which kind a category takes.
    """

    kinds: tuple[Law, ...]
    member: FloatArray

    @property
    def arguments(self) -> dict[str, object]:
        return {"kinds": self.kinds, "member": self.member}

    def _own(self, method: Callable[[Law], Result]) -> Result:
        chosen = method(self.kinds[0])
        for number, law in enumerate(self.kinds[1:], start=1):
            chosen = select(self.member == number, method(law), chosen)
        return chosen

    def is_valid(self) -> Array:
        return super().is_valid() & self._own(lambda law: law.is_valid())

    def standard_logpdf(self, z: Array) -> Array:
        return self._own(lambda law: law.standard_logpdf(z))

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return self._own(lambda law: law.standard_log_tails(z))

    def standard_quantile(self, u: Unit) -> Array:
        return self._own(lambda law: law.standard_quantile(u))

    def standard_core(self) -> FloatArray | float:
        return self._own(lambda law: law.standard_core())

    def standard_kinks(self) -> tuple[FloatArray | float, ...]:
        # A kind with fewer kinks is given more at 0, which costs nodes but no accuracy.
        count = max(len(law.standard_kinks()) for law in self.kinds)
        return self._own(lambda law: (*law.standard_kinks(), *[0.0] * count)[:count])

    def category(self, number: int) -> Law:
        """Return the law of one category. The arrays must not be traced."""
        own: _ByCategory = jax.tree.map(lambda leaf: leaf[..., number], self)
        law = own.kinds[int(np.ravel(own.member)[0])]
        return eqx.tree_at(lambda law: (law.loc, law.scale), law, (own.loc, own.scale))


def _stack_laws(laws: Sequence[Law]) -> Law:
    """Join a law for each category into one whose last axis numbers them."""
    try:
        shape = np.broadcast_shapes(*(law.shape for law in laws))
    except ValueError:
        shapes = ", ".join(str(law.shape) for law in laws)
        raise ValueError(f"the batch shapes of the components, {shapes}, do not match") from None
    xp = jnp if is_traced(laws) else np

    def stack(*leaves: FloatArray) -> FloatArray:
        return xp.stack([xp.broadcast_to(leaf, shape) for leaf in leaves], axis=-1)

    structures = [jax.tree.structure(law) for law in laws]
    distinct = list(dict.fromkeys(structures))
    if len(distinct) == 1:
        return jax.tree.map(stack, *laws)

    def of_kind(structure: object) -> Law:
        """Categories of other kinds get the parameters of this kind's first, which go unused."""
        first = next(law for law, own in zip(laws, structures, strict=True) if own == structure)
        alike = [
            law if own == structure else first for law, own in zip(laws, structures, strict=True)
        ]
        return jax.tree.map(stack, *alike)

    return _ByCategory(
        loc=stack(*(law.loc for law in laws)),
        scale=stack(*(law.scale for law in laws)),
        kinds=tuple(map(of_kind, distinct)),
        member=stack(*(np.array(distinct.index(structure), float) for structure in structures)),
    )


class Mixture(Model):
    """The model in which P(X = i) = weights[..., i] and, given X = i, Y follows component i.

    Args:
        weights: The probability of each category, of shape (..., categories). They sum to 1 along
            the last axis.
        components: A law such as `Normal(loc=[0, 1])`, whose parameters broadcast with `weights`.
            The last axis numbers the categories, and any axes before it make a batch of models.
            Or a list with a law for each category, whose own axes then make the batch.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> x, y = model.sample(0, 1000)
        >>> jc.Mixture([0.5, 0.2, 0.3], jc.Normal([[0, 1, 2], [0, 2, 3]])).batch_shape
        (2,)
        >>> jc.Mixture([0.4, 0.6], [jc.Normal(0, 1), jc.StudentT(3, 1, 2)]).categories
        2
    """

    weights: Float[FloatArray, "*batch categories"]
    components: Law
    has_own_nodes: ClassVar[bool] = True

    def __init__(self, weights: Numbers, components: Law | Sequence[Law]) -> None:
        shares = checked_shares("weights", weights)
        if isinstance(components, list | tuple) and all(isinstance(law, Law) for law in components):
            if len(components) != shares.shape[-1]:
                raise ValueError(
                    f"weights has {shares.shape[-1]} categories, "
                    f"but there are {len(components)} components"
                )
            components = _stack_laws(components)
        if not isinstance(components, Law):
            raise ValueError(
                f"components must be a law such as Normal(loc=[0, 1]), or a list of laws, not {components!r}"
            )
        try:
            shape = np.broadcast_shapes(shares.shape, components.shape)
        except ValueError:
            raise ValueError(
                f"weights has shape {shares.shape}, "
                f"which does not match the components' {components.shape}"
            ) from None
        self.weights = broadcast(shares, shape)
        self.components = broadcast(components, shape)

    def __repr__(self) -> str:
        shown: object = self.components
        if isinstance(self.components, _ByCategory) and not is_traced(self):
            shown = [self.components.category(number) for number in range(self.categories)]
        return describe(self, weights=self.weights, components=shown)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def categories(self) -> int:
        return self.weights.shape[-1]

    @property
    def shares(self) -> Float[Array, "*batch categories"]:
        weights = jnp.asarray(self.weights)
        # The floor keeps the logs finite for an empty category.
        return at_least(weights / weights.sum(axis=-1, keepdims=True), tiny(weights) ** 0.3)

    def is_valid(self) -> Array:
        return are_shares(self.weights) & jnp.all(self.components.is_valid(), axis=-1)

    def log_conditional(self, y: Array) -> Float[Array, "categories points"]:
        law = jax.tree.map(lambda leaf: leaf[:, None], self.components)
        log_density = law.standard_logpdf((y[None] - law.loc) / law.scale)
        return jax.nn.log_softmax(log(self.shares[:, None] / law.scale) + log_density, axis=0)

    def _positions(self, rule: str, base: BaseRule, source: Array) -> tuple[Array, Array, Array]:
        """Return a centre, the nodes as offsets from it, and the weights that integrate over y."""
        law = self.components
        own = jax.tree.map(lambda leaf: leaf[source], law)
        if rule == "hermite":
            z, weight = standard_nodes(own, rule, base)
            # The density is multiplied in again, along with those of the other categories.
            return own.loc, own.scale * z, weight * own.scale * jnp.exp(-own.standard_logpdf(z))

        spans = Span(*(end * law.scale for end in standard_span(law, base.reach, base.x)))
        centre = jnp.sum(self.shares * law.loc)
        whole = Span(
            low=jnp.min(law.loc - centre + spans.low),
            high=jnp.max(law.loc - centre + spans.high),
            core=_SHARED_CORE * jnp.sqrt(jnp.sum(self.shares * spans.core**2)),
        )
        span = select(source == SHARED, whole, Span(*(end[source] for end in spans)))
        centre = jnp.where(source == SHARED, centre, own.loc)
        # The kinks of every component show in P(X | y), whichever category the nodes are for.
        kinks = kinks_of(law, base.x)
        if kinks is not None:
            kinks = (kinks * law.scale[None] + (law.loc - centre)[None]).ravel()
        return centre, *sinh_nodes(span, base, kinks)

    def nodes(self, rule: str, base: BaseRule, source: Array) -> Nodes:
        """Nodes of a category's own lie on its component, so that no rare or narrow one is missed."""
        centre, offset, step = self._positions(rule, base, source)
        # From here on, arrays have the axes (category, node).
        law = jax.tree.map(lambda leaf: leaf[:, None], self.components)
        shares = self.shares[:, None]
        # The locations are subtracted first, so that a large common one costs z no digits.
        z = ((centre - law.loc) + offset[None]) / law.scale

        # The floor keeps the logs finite for a tail that underflows.
        below, above = (
            at_least(jnp.sum(shares * tail, axis=0), tiny(z) ** 0.5)
            for tail in law.standard_tails(z)
        )
        log_joint = log(shares / law.scale) + law.standard_logpdf(z)
        counted = (source == SHARED) | (jnp.arange(self.categories) == source)
        log_density = jax.nn.logsumexp(log_joint, axis=0)
        return Nodes(
            y=centre + offset,
            log_density=log_density,
            v=Unit.from_logs(log_near_one(below, -above), log_near_one(above, -below)),
            weight=jnp.where(counted[:, None], step[None] * jnp.exp(log_joint), 0),
            log_conditional=log_joint - log_density[None],
        )

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Choose the category by `first`, and then Y from its component by `second`."""
        cutpoints = jnp.cumsum(self.weights)[:-1]
        x = jnp.searchsorted(cutpoints, first.p)
        law = self.components
        if isinstance(law, CustomLaw | _ByCategory):
            # Such a law integrates its density first, which must not be done for every row.
            each = jax.lax.map(lambda own: own.standard_quantile(second), law)
            z = jnp.take_along_axis(each, x[None], axis=0)[0]
        else:
            z = jax.tree.map(lambda leaf: leaf[x], law).standard_quantile(second)
        return x, law.loc[x] + law.scale[x] * z
