"""The Copula class."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.families import kernels, vinecopulib
from jaxcop.families.base import Family
from jaxcop.families.registry import ROTATIONS, get_family
from jaxcop.families.rotation import Rotated, rotate
from jaxcop.numerics.roots import find_root
from jaxcop.runtime.arrays import (
    Pytree,
    as_floats,
    call_in_precision,
    check_probabilities,
    is_traced,
    require,
    require_count,
)

FORMAT_VERSION = 1


def label(family: str, rotation: int) -> str:
    """The name of a candidate, as `families=` reads it."""
    return f"{family}_{rotation}" if rotation else family


class Copula(Pytree):
    """A member of a family, rotated. The first argument, u, belongs to the ordinal variable.

    `params` has shape (..., p); leading axes broadcast with the points. It is the only leaf of
    the pytree. Points outside [0, 1] are an error, or NaN under a JAX transformation.
    """

    definition: Family = eqx.field(static=True)
    params: Any
    rotation: int = eqx.field(static=True)

    def __init__(self, family: str, params: Any = (), rotation: int = 0) -> None:
        self.definition = get_family(family)
        if rotation not in ROTATIONS:
            raise ValueError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}")
        self.rotation = int(rotation)
        values, parameters = as_floats("params", params), self.definition.parameters
        self.params = values if values.ndim else values[None]
        if self.params.shape[-1] != len(parameters):
            names = ", ".join(parameter.name for parameter in parameters) or "none"
            raise ValueError(
                f"params of {self.family} must have length {len(parameters)} ({names}), not {self.params.shape[-1]}"
            )
        for i, p in enumerate(parameters):
            require(
                f"params: {p.name} of {self.family}",
                self.params[..., i],
                p.admits,
                f"be in {p.valid}",
            )

    @property
    def family(self) -> str:
        return self.definition.name

    def __repr__(self) -> str:
        shown = self.params
        if isinstance(shown, np.ndarray | Array) and not is_traced(shown) and shown.ndim == 1:
            shown = [float(f"{value:.10g}") for value in shown]
        return f"Copula({self.family!r}, {shown}, rotation={self.rotation})"

    def _call(self, kernel: Callable[..., Any], swap: bool = False, **points: Any) -> Any:
        check_probabilities(**points)

        def run(params: Array, *arrays: Array) -> Any:
            return kernels.evaluate(kernel, self.definition, params, self.rotation, swap, *arrays)

        return call_in_precision(run, self.params, *points.values())

    def cdf(self, u: Any, v: Any) -> Array:
        return self._call(kernels.cdf, u=u, v=v)

    def logpdf(self, u: Any, v: Any) -> Array:
        return self._call(kernels.logpdf, u=u, v=v)

    def pdf(self, u: Any, v: Any) -> Array:
        value = self.logpdf(u, v)
        return jnp.exp(value) if isinstance(value, Array) else np.exp(value)

    def hfunc1(self, u: Any, v: Any) -> Array:
        """dC/du = P(V <= v | U = u)."""
        return self._call(kernels.hfunc2, swap=True, v=v, u=u)

    def hfunc2(self, u: Any, v: Any) -> Array:
        """dC/dv = P(U <= u | V = v)."""
        return self._call(kernels.hfunc2, u=u, v=v)

    def hinv1(self, u: Any, p: Any) -> Array:
        """The v with hfunc1(u, v) = p."""
        return self._call(kernels.hinv2, swap=True, p=p, u=u)

    def hinv2(self, p: Any, v: Any) -> Array:
        """The u with hfunc2(u, v) = p."""
        return self._call(kernels.hinv2, p=p, v=v)

    def log_cell(self, u_lower: Any, u_upper: Any, v: Any) -> Array:
        """log P(u_lower < U <= u_upper | V = v)."""
        ends = as_floats("u_lower", u_lower), as_floats("u_upper", u_upper)
        if not is_traced(ends) and np.any(ends[0] > ends[1]):
            raise ValueError("u_lower must not exceed u_upper")
        return self._call(kernels.log_cell, u_lower=u_lower, u_upper=u_upper, v=v)

    def sample(self, key: Array, n: int) -> Array:
        """n draws of (u, v), of shape (..., n, 2)."""
        require_count("n", n)

        def draw(owner: Any) -> Array:
            params, key = owner
            shape = (2, *params.shape[:-1], n)
            p, v = jax.random.uniform(key, shape, params.dtype, jnp.finfo(params.dtype).epsneg)
            params = params[..., None, :] if params.ndim > 1 else params
            u = kernels.evaluate(kernels.hinv2, self.definition, params, self.rotation, False, p, v)
            return jnp.stack([u, v], axis=-1)

        return call_in_precision(draw, (self.params, key))

    def tau(self) -> Array:
        """Kendall's tau."""
        return self._call(Rotated.tau)

    def spearman(self) -> Array:
        """Spearman's rho."""
        return self._call(Rotated.spearman)

    def tail_dependence(self) -> tuple[Array, Array]:
        """The coefficients at (0, 0) and at (1, 1): lower, then upper."""
        return self._call(Rotated.tail_dependence)

    @staticmethod
    def from_tau(family: str, tau: Any, rotation: int | None = None) -> "Copula":
        """The member of a one-parameter family with this Kendall's tau.

        By default a negative tau rotates a family of positive dependence by 90 degrees.
        """
        definition, target = get_family(family), as_floats("tau", tau)
        if len(definition.parameters) != 1:
            raise ValueError(
                f"tau fixes one parameter, but {definition.name} has {len(definition.parameters)}"
            )
        if rotation is None:
            turn = definition.positive_only and not is_traced(target) and np.any(target < 0)
            rotation = 90 if turn else 0
        params, miss = call_in_precision(partial(_invert_tau, definition, rotation), target)
        if not is_traced(miss):
            reach = f"be within the reach of {label(definition.name, rotation)}"
            require("tau", target, lambda _: np.abs(miss) < 1e-6, reach)
        return Copula(family, params[..., None], rotation)

    def to_json(self) -> str:
        fields = {
            "family": self.family,
            "rotation": self.rotation,
            "params": np.asarray(self.params).tolist(),
        }
        return json.dumps({"format_version": FORMAT_VERSION, **fields})

    def to_vinecopulib_json(self) -> str:
        """JSON for pyvinecopulib's `Bicop.from_json`. `from_json` reads that format too."""
        return json.dumps(vinecopulib.encode(self.family, np.asarray(self.params), self.rotation))

    @staticmethod
    def from_json(text: str) -> "Copula":
        """Read the output of `to_json`, or of pyvinecopulib's `Bicop.to_json`."""
        try:
            fields = json.loads(text)
            if "fam" in fields:
                return Copula(*vinecopulib.decode(fields))
            if fields.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
                raise ValueError(f"copula format {fields['format_version']} needs a newer jaxcop")
            return Copula(fields["family"], fields["params"], fields["rotation"])
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"text is not the JSON of a copula: {error!r}") from None


@partial(jax.jit, static_argnums=(0, 1))
def _invert_tau(family: Family, rotation: int, tau: Array) -> tuple[Array, Array]:
    """The parameter with this tau, and the miss, which is large if there is none."""
    (parameter,) = family.parameters
    sign = -1 if rotation in (90, 270) else 1
    # The search may pass the box where the family goes on beyond it.
    low, high = (float(parameter.to_search(end)) for end in parameter.box)
    low, high = (
        end + step if parameter.admits(parameter.from_search(end + step)) else end
        for end, step in [(low, -5), (high, 5)]
    )

    def miss(s: Array) -> Array:
        return sign * (rotate(family, (parameter.from_search(s, jnp),), rotation).tau() - tau)

    root = find_root(miss, jnp.zeros_like(tau), low, high)
    value = parameter.from_search(root, jnp)
    return jnp.where(root <= low, jnp.maximum(value, parameter.box[0]), value), miss(root)
