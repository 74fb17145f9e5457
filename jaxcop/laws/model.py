"""What a model must give: the true joint law to which a copula is compared."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.laws.base import Law
from jaxcop.laws.batch import Batch, at_shared_points, if_valid, normal_scores_of, sampled
from jaxcop.laws.rules import BaseRule, standard_nodes
from jaxcop.numerics.logspace import at_least, log1p
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Parts, Unit
from jaxcop.runtime.arrays import FloatArray, as_floats, is_traced, nan_unless, require
from jaxcop.runtime.draws import Seed

# The `source` of nodes that all the categories share.
SHARED = -1
# A floor on log P(X = i | y), so that its exponential does not underflow in float64.
LEAST_LOG_CONDITIONAL = -600.0


class Nodes(NamedTuple):
    """Some quadrature nodes y for the joint law of one model.

    Attributes:
        y: The nodes.
        log_density: That of Y there.
        v: The CDF of Y there.
        weight: The probability that each pair (category, y) stands for.
        log_conditional: log P(X = category | Y = y).
    """

    y: Float[Array, "nodes"]
    log_density: Float[Array, "nodes"]
    v: Unit
    weight: Float[Array, "categories nodes"]
    log_conditional: Float[Array, "categories nodes"]


class PairModel(Batch):
    """The joint law of an ordinal X and a second variable Y, or a batch of such laws.

    The methods that take JAX arrays are written for a single model, and are mapped over a batch.
    """

    @property
    def categories(self) -> int:
        """The number of values that X takes."""
        raise NotImplementedError

    @property
    def y_levels(self) -> int:
        """The number of values that Y takes, or 0 if it is continuous."""
        return 0

    @property
    def shares(self) -> Float[Array, "*batch categories"] | None:
        """P(X = category), or None where it takes a quadrature to find."""
        return None

    def log_conditional(self, y: Float[Array, "points"]) -> Float[Array, "categories points"]:
        """Return log P(X = category | Y = y)."""
        raise NotImplementedError

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Array]:
        """Turn two independent uniform samples into a sample (x, y). Where its law is NaN, x is -1."""
        raise NotImplementedError

    def predict_proba(self, y: Numbers) -> Float[Array, "*batch_and_points categories"]:
        """Return P(X = category | Y = y), in the shape (*batch, *y.shape, categories)."""
        require_values("y", y, self.y_levels)
        found = at_shared_points(_probabilities, self, y)
        if not is_traced(found) and not self.batch_shape and np.isnan(found).any():
            raise ValueError("the model has no law of X at some of these values of y")
        return found

    def sample(self, key: Seed, n: int) -> tuple[Int[Array, "*batch n"], Float[Array, "*batch n"]]:
        """Draw n pairs from each model. `key` is an integer seed or a JAX random key.

        Returns:
            x, whose categories are numbered from 0, and y. Each has the shape (*batch, n). Under a
            transformation, an invalid model gives -1 and NaN.
        """
        x, y = sampled(_draws, self, key, n, 2)
        if not is_traced(x) and not self.batch_shape and np.any(np.asarray(x) == -1):
            raise ValueError("the model has no law of X at some values of y")
        return x, y


class Model(PairModel):
    """One whose Y is continuous, so that its divergences are found by quadrature."""

    # Whether `nodes` can give each category nodes of its own. If not, they are always shared.
    has_own_nodes: ClassVar[bool] = False

    def nodes(self, rule: str, base: BaseRule, source: Array) -> Nodes:
        """Map the nodes of a quadrature rule onto the joint law of a single model.

        Args:
            rule: The name of the rule.
            base: Some or all of its nodes.
            source: SHARED, or the one category that the nodes are to suit and to give weight to.
        """
        raise NotImplementedError


def _probabilities(model: PairModel, y: Array) -> Array:
    return nan_unless(model.is_valid(), jnp.exp(model.log_conditional(y)).T)


def _draws(model: PairModel, *uniforms: Array) -> tuple[Array, Array]:
    both = Unit.from_score(normal_scores_of(uniforms))
    x, y = model.draw(*(Unit(*(field[i] for field in both)) for i in range(2)))
    return if_valid(model, x), if_valid(model, y)


def nodes_on_margin(
    margin: Law,
    rule: str,
    base: BaseRule,
    log_conditional_at: Callable[[Array], Array],
    breaks: Sequence[FloatArray] = (),
) -> Nodes:
    """Give all categories the same nodes, each weighted by P(X = i | y). That takes a standardised y,
    and is not smooth at the `breaks`.
    """
    z, weight = standard_nodes(margin, rule, base, breaks)
    log_conditional = log_conditional_at(z)
    return Nodes(
        y=margin.unstandardised(z),
        log_density=margin.standard_logpdf(z) - jnp.log(margin.scale),
        v=Unit.from_logs(*margin.standard_log_tails(z)),
        weight=weight[None] * jnp.exp(log_conditional),
        log_conditional=log_conditional,
    )


def category_at(unit: Unit, log_conditional: Float[Array, "categories n"]) -> Int[Array, "n"]:
    """The category in whose stretch of (0, 1) each point falls, or -1 if those are NaN."""
    up_to = jnp.cumsum(jnp.exp(log_conditional), axis=0)
    return jnp.where(jnp.isnan(up_to[-1]), -1, jnp.sum(unit.p[None] > up_to[:-1], axis=0))


def require_values(name: str, given: Numbers, levels: int) -> None:
    """Raise a ValueError unless they are finite or, with `levels`, the numbers of levels."""
    values = as_floats(name, given)
    if levels:
        rule = f"be a level from 0 to {levels - 1}"
        require(name, values, lambda own: np.isin(own, range(levels)), rule, where="at index")
    else:
        require(name, values, np.isfinite, "be finite", where="at index")


def checked_shares(name: str, given: Numbers) -> FloatArray:
    """Return the probabilities of the categories as an array, or raise a ValueError."""
    shares = as_floats(name, given)
    if not shares.ndim or shares.shape[-1] < 2:
        raise ValueError(f"{name} must have at least two categories, but has shape {shares.shape}")
    require(name, shares, lambda w: w >= 0, "not be negative or NaN", own_axes=1)
    require(name, shares, lambda w: abs(w.sum(-1) - 1) < 1e-6, "sum to 1", own_axes=1)
    require(
        name, shares, lambda w: (w > 0).sum(-1) > 1, "give two categories some mass", own_axes=1
    )
    return shares


def positive_shares(name: str, given: Numbers) -> FloatArray:
    """`checked_shares`, where no category may be empty."""
    shares = checked_shares(name, given)
    require(name, shares, lambda w: w > 0, "be positive", own_axes=1)
    return shares


def are_shares(shares: Float[FloatArray, "*batch categories"]) -> Bool[Array, "*batch"]:
    """Return where `checked_shares` would pass, with room for the rounding of float32."""
    sums_to_one = jnp.abs(jnp.sum(shares, axis=-1) - 1) < 1e-5
    return jnp.all(shares >= 0, axis=-1) & sums_to_one & (jnp.sum(shares > 0, axis=-1) > 1)


def cuts_of(shares: Float[Array, "*models categories"]) -> Unit:
    """Return P(X <= j) for all but the last category, with the digits of both tails."""
    below = jnp.cumsum(shares, axis=-1)[..., :-1]
    above = jnp.cumsum(shares[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    return Unit.from_logs(-log1p(above / below), -log1p(below / above))


def conditional_of_parts(parts: Parts) -> Float[Array, "categories points"]:
    """Return log P(X = i | y), from the parts that each cutpoint makes with the next."""
    logs = jnp.concatenate([parts.below[:1], parts.between[:-1], parts.above[-1:]])
    return at_least(logs, LEAST_LOG_CONDITIONAL)
