"""The `Copula` class, which checks the user's arguments and calls the compiled kernels."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas import kernels, vinecopulib
from jaxcop.copulas.cases import Case, Rows, by_cases, on_host
from jaxcop.copulas.conditional import CONDITION, INVERSE, LOG_PROB, Orientation
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.copulas.interface import BaseCopula
from jaxcop.copulas.kernels import invert_tau
from jaxcop.copulas.place import Place, from_logs
from jaxcop.copulas.registry import ROTATIONS, get_family
from jaxcop.copulas.rotation import Rotated
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.runtime.arrays import (
    FloatArray,
    Index,
    array_module,
    as_floats,
    call_in_precision,
    check_probabilities,
    checked_index,
    is_traced,
    require,
)
from jaxcop.runtime.blocks import CHEAP_BLOCK, COSTLY_BLOCK, at_points
from jaxcop.runtime.draws import Seed, as_key, uniforms
from jaxcop.runtime.limits import require_draws

Result = TypeVar("Result")


def label(family: str, rotation: int) -> str:
    """Return the name of a family at a rotation, such as "gumbel_180" or, unrotated, "gumbel"."""
    return f"{family}_{rotation}" if rotation else family


def _with_last_axis(name: str, family: Family, given: Numbers) -> Float[FloatArray, "*batch p"]:
    """Return an array whose last axis has a number for each parameter, or raise a ValueError."""
    values = as_floats(name, given)
    if not values.ndim:
        values = values[None]
    expected = len(family.parameters)
    if values.shape[-1] != expected:
        names = ", ".join(parameter.name for parameter in family.parameters) or "none"
        message = (
            f"{name} of {family.name} must have length {expected} ({names}), not {values.shape[-1]}"
        )
        if expected == 1:
            message += f". For a batch of copulas, give the array a last axis: {name}[..., None]"
        raise ValueError(message)
    return values


def _by_parameter(
    function: Callable[[Parameter, FloatArray], FloatArray], family: Family, values: FloatArray
) -> FloatArray:
    columns = [function(own, values[..., i]) for i, own in enumerate(family.parameters)]
    return array_module(values).stack(columns, axis=-1) if columns else values


def _checked_params(family: Family, params: Numbers) -> Float[FloatArray, "*batch parameters"]:
    """Return `params` as an array, or raise a ValueError that names what the family cannot take."""
    values = _with_last_axis("params", family, params)
    for index, parameter in enumerate(family.parameters):
        name = f"params: {parameter.name} of {family.name}"
        require(name, values[..., index], parameter.admits, f"be in {parameter.valid}")
    return values


@dataclass(frozen=True)
class _FittedTo:
    """What a fit knew of its two variables. It is no part of the copula, so any two are equal."""

    discrete: tuple[bool, bool] = field(default=(False, False), compare=False)


class Copula(BaseCopula):
    """A copula C(u, v) from a parametric family, or a batch of them.

    The first argument, u, belongs to the ordinal variable. The methods work elementwise, in the
    precision of their arguments, and return an array of the shape to which the points and the batch
    broadcast. A point outside [0, 1] or an invalid parameter is an error, or gives NaN under a JAX
    transformation. A copula is a pytree whose only leaf is `params`, so it can pass through jit, vmap
    and grad.

    Args:
        family: The name of the family, such as "gumbel".
        params: The family's parameters along the last axis, or a number if it has only one. Any
            axes before the last make a batch, and broadcast with the points.
        rotation: 0, 90, 180 or 270 degrees, in vinecopulib's convention.

    Examples:
        >>> copula = jc.Copula("bb1", [0.5, 1.5], rotation=180)
        >>> print(f"{copula.cdf(0.3, 0.6):.4f}, tau {copula.tau():.4f}")
        0.2654, tau 0.4667
        >>> copula.sample(0, 625).shape
        (625, 2)
    """

    definition: Family = eqx.field(static=True)
    # NumPy float64, so that nothing is rounded. A JAX transformation puts its own arrays here.
    params: Float[np.ndarray, "*batch parameters"]
    rotation: int = eqx.field(static=True)
    _fitted_to: _FittedTo = eqx.field(static=True)

    def __init__(self, family: str, params: Numbers = (), rotation: int = 0) -> None:
        self.definition = get_family(family)
        if rotation not in ROTATIONS:
            raise ValueError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}")
        self.rotation = int(rotation)
        self._fitted_to = _FittedTo()
        self.params = cast(Floats, _checked_params(self.definition, params))

    @property
    def family(self) -> str:
        """The name of the family."""
        return self.definition.name

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for a single copula."""
        return self.params.shape[:-1]

    def __getitem__(self, index: Index) -> Copula:
        """Select copulas from the batch, as NumPy indexes an array."""
        if not self.batch_shape:
            raise IndexError("this copula is not a batch")
        whole = (*checked_index(index, self.batch_shape), slice(None))
        xp = jnp if is_traced(index) else array_module(self)
        return jax.tree.map(lambda params: xp.asarray(params)[whole], self)

    def __repr__(self) -> str:
        # JAX rebuilds pytrees with other objects as leaves, so `params` need not be an array.
        params = self.params
        shown: object = params
        if isinstance(params, np.ndarray | Array) and not is_traced(params) and params.ndim == 1:
            shown = [
                float(parameter.text(value, 10))
                for parameter, value in zip(
                    self.definition.parameters, params.tolist(), strict=False
                )
            ]
        return f"Copula({self.family!r}, {shown}, rotation={self.rotation})"

    def _call(self, kernel: Callable[..., Result], swap: bool = False, **points: Numbers) -> Result:
        """Check the points, and evaluate `kernel` on them in the order given.

        The keywords name the points in error messages. With `swap`, the kernel is handed the
        copula of (V, U).
        """
        check_probabilities(**points)

        run = partial(self._evaluated, kernel, swap)
        return call_in_precision(run, self.params, *points.values())

    def _evaluated(
        self, kernel: Callable[..., Result], swap: bool, params: Array, *points: FloatArray
    ) -> Result:
        """`kernels.evaluate`, for this copula's `params` in the precision of the points."""
        own = tuple(array_module(params).moveaxis(params, -1, 0))
        # What depends on a single copula's parameters alone is computed once.
        single, by_point = ((), own) if self.batch_shape else (own, ())
        member = kernels.Member(self.definition, single, self.rotation, swap)
        block = CHEAP_BLOCK if points and not self.definition.costly else COSTLY_BLOCK
        return at_points(kernels.evaluate, (kernel,), member, *by_point, *points, cpu_size=block)

    def cdf(self, u: Numbers, v: Numbers) -> Array:
        """Return C(u, v) = P(U <= u, V <= v)."""
        return self._call(kernels.cdf, u=u, v=v)

    def logpdf(self, u: Numbers, v: Numbers) -> Array:
        """Return the log density at (u, v)."""
        return self._call(kernels.logpdf, u=u, v=v)

    def pdf(self, u: Numbers, v: Numbers) -> Array:
        """Return the density at (u, v)."""
        value = self.logpdf(u, v)
        # A NumPy result holds float64 while JAX's x64 flag is off, and JAX would round it.
        return jnp.exp(value) if isinstance(value, Array) else np.exp(value)

    def hfunc1(self, u: Numbers, v: Numbers) -> Array:
        """Return dC/du = P(V <= v | U = u)."""
        return self._call(kernels.hfunc2, swap=True, v=v, u=u)

    def hfunc2(self, u: Numbers, v: Numbers) -> Array:
        """Return dC/dv = P(U <= u | V = v)."""
        return self._call(kernels.hfunc2, u=u, v=v)

    def hinv1(self, u: Numbers, p: Numbers) -> Array:
        """Return the v with hfunc1(u, v) = p, which is the p-quantile of V given U = u."""
        return self._call(kernels.hinv2, swap=True, p=p, u=u)

    def hinv2(self, p: Numbers, v: Numbers) -> Array:
        """Return the u with hfunc2(u, v) = p, which is the p-quantile of U given V = v."""
        return self._call(kernels.hinv2, p=p, v=v)

    def _log_parts(
        self, u: Place, v: Place, tails: bool, transposed: bool = False
    ) -> Float[FloatArray, "3 *cells"]:
        return self._by_cases(CONDITION if tails else LOG_PROB, u, v, tails, transposed)

    def _by_cases(
        self,
        cases: tuple[Case[Orientation], ...],
        u: Place,
        v: Place,
        tails: bool,
        transposed: bool,
    ) -> Float[FloatArray, "3 *cells"]:
        orientation = Orientation(self.definition, np.int32(self.rotation), np.bool_(transposed))
        params = tuple(array_module(self).moveaxis(self.params, -1, 0))
        return by_cases(cases, tails, orientation, Rows(params, u, v))

    def sample(self, key: Seed, n: int) -> Float[Array, "*batch n 2"]:
        """Draw n pairs (u, v), in the shape (*batch, n, 2). `key` is an integer seed or a JAX random key.

        V is drawn uniformly, and U by inverting its conditional law at a second uniform draw.
        """
        require_draws(n, self.params.shape[:-1])

        def draw(params_and_key: tuple[Array, Array]) -> Array:
            params, key = params_and_key
            shape = (2, *params.shape[:-1], n)
            p, v = uniforms(key, shape, params.dtype, float(np.finfo(params.dtype).epsneg))
            if params.ndim > 1:
                # Each copula of the batch broadcasts along its own n draws.
                params = params[..., None, :]
            u = self._evaluated(kernels.hinv2, False, params, p, v)
            return array_module(u).stack([u, v], axis=-1)

        # The key travels with the parameters, so that a traced key is seen to be traced.
        return call_in_precision(draw, (self.params, as_key(key)))

    def tau(self) -> Array:
        """Return Kendall's tau."""
        return self._call(Rotated.tau)

    def spearman(self) -> Array:
        """Return Spearman's rho."""
        return self._call(Rotated.spearman)

    def tail_dependence(self) -> tuple[Array, Array]:
        """Return the lower and the upper coefficient of tail dependence, at (0, 0) and (1, 1)."""
        return self._call(Rotated.tail_dependence)

    @staticmethod
    def from_tau(family: str, tau: Numbers, rotation: int | None = None) -> Copula:
        """Return the member of a one-parameter family that has this Kendall's tau.

        Args:
            family: The name of the family.
            tau: A number, or an array for a batch of copulas.
            rotation: By default 0, or 90 if tau is negative and the family has only positive
                dependence. A traced tau cannot choose the rotation, which is then 0.
        """
        definition = get_family(family)
        target = as_floats("tau", tau)
        if len(definition.parameters) != 1:
            raise ValueError(
                f"tau fixes one parameter, but {definition.name} has {len(definition.parameters)}"
            )
        if rotation is None:
            needs_turn = definition.positive_only and not is_traced(target) and np.any(target < 0)
            rotation = 90 if needs_turn else 0
        invert = partial(at_points, invert_tau, (definition, rotation), cpu_size=COSTLY_BLOCK)
        found = call_in_precision(invert, None, target)
        if not is_traced(found):
            rule = f"be within the reach of {label(definition.name, rotation)}"
            require("tau", target, lambda _: ~np.isnan(found), rule)
        return Copula(family, found[..., None], rotation)

    @staticmethod
    def from_unconstrained(family: str, eta: Numbers, rotation: int = 0) -> Copula:
        """Return the copula that any real numbers stand for, as an optimiser or a sampler needs.

        Each parameter rises smoothly with its number, over the range that `fit` searches.

        Args:
            family: The name of the family.
            eta: A number for each parameter along the last axis, as in `params`.
            rotation: 0, 90, 180 or 270 degrees.
        """
        definition = get_family(family)
        numbers = _with_last_axis("eta", definition, eta)
        require("eta", numbers, lambda x: ~np.isnan(x), "not be NaN", where="at index")
        return Copula(
            family, _by_parameter(Parameter.from_unconstrained, definition, numbers), rotation
        )

    @property
    def unconstrained(self) -> Float[FloatArray, "*batch parameters"]:
        """The numbers from which `from_unconstrained` makes this copula. Those of a bound are finite."""
        for index, parameter in enumerate(self.definition.parameters):
            name = f"to be unconstrained, {parameter.name} of {self.family}"
            rule = f"be in {list(parameter.box)}"
            require(name, self.params[..., index], parameter.is_in_box, rule, where="in copula")
        return _by_parameter(Parameter.to_unconstrained, self.definition, self.params)

    def to_json(self) -> str:
        """Return JSON that `from_json` reads."""
        from jaxcop.copulas.stored import StoredCopula

        return StoredCopula.of(self, self._fitted_to.discrete).text()

    def to_vinecopulib_json(self, var_types: Sequence[str] | None = None) -> str:
        """Return JSON for pyvinecopulib's `Bicop.from_json`. `from_json` reads that format too.

        `var_types` has "c" or "d", for continuous or discrete, for each variable. By default a fitted
        copula has those of its data, and any other is continuous.
        """
        types = list(map(vinecopulib.type_of, self._fitted_to.discrete))
        if var_types is not None:
            types = list(var_types)
        if len(types) != 2 or not set(types) <= {"c", "d"}:
            raise ValueError(f"var_types must be two of 'c' and 'd', not {var_types!r}")
        params = np.asarray(self.params)
        return json.dumps(vinecopulib.encode(self.family, params, self.rotation, types))

    @staticmethod
    def from_json(text: str) -> Copula:
        """Read the output of `to_json`, or of pyvinecopulib's `Bicop.to_json`."""
        from jaxcop.copulas.stored import CopulaFile

        return CopulaFile.read(text, "a copula").load()


def unconditioned(copula: Copula, points: Place, given: Place, transposed: bool) -> Place:
    """Return the points that `condition` takes to these. They are NaN where `given` is wide."""
    return from_logs(*copula._by_cases(INVERSE, points, given, True, transposed), only_points=True)


def fitted_to(copula: Copula, discrete: Sequence[bool]) -> Copula:
    """Return the copula, marked with whether each of its variables has values that are intervals."""
    first, second = map(bool, discrete)
    marked = copy.copy(copula)
    object.__setattr__(marked, "_fitted_to", _FittedTo((first, second)))
    return marked


def log_probs(members: Sequence[tuple[Family, int, Floats]], u: Place, v: Place) -> Floats:
    """`log_prob` under each family, rotation and parameters. On few cells it is quicker than a loop."""
    copulas = [
        (Orientation(family, np.int32(rotation), np.False_), tuple(params))
        for family, rotation, params in members
    ]
    return on_host(LOG_PROB, False, copulas, Rows((), u, v))[:, 1]
