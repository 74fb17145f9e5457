"""The margin of Y: by ranks, by a fitted law, or by a law or a CDF that the user gives."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.families.cells import Estimate
from jaxcop.families.place import (
    Place,
    points_between,
)
from jaxcop.fitting.margin_laws import fit_laws
from jaxcop.fitting.samples import Values
from jaxcop.laws.base import Law
from jaxcop.laws.registry import FITTED_LAWS
from jaxcop.numerics.ragged import offsets, run_numbers, run_sums
from jaxcop.numerics.types import Floats
from jaxcop.runtime.blocks import blockwise
from jaxcop.runtime.kernels import traceable

Cdf: TypeAlias = Callable[[Floats], ArrayLike]
# What users may pass as `margin=`, and what `check_margin` makes of it.
MarginOption: TypeAlias = str | type[Law] | Law | Cdf
MarginKind: TypeAlias = type[Law] | Law | Cdf | None


class Margins(NamedTuple):
    """The margins of some samples, at their distinct values."""

    points: Place
    estimate: Estimate | None  # None for ranks; q is 0 for a margin that is known
    laws: Law | None  # the fitted laws, as a batch
    faults: dict[int, str]  # why a sample has no margin, with {y} for the name of its column


def check_margin(margin: MarginOption) -> MarginKind:
    """None for ranks, a class of law to fit, a law, or a CDF."""
    if isinstance(margin, str) and margin in ("ranks", *FITTED_LAWS):
        return FITTED_LAWS.get(margin)
    if (
        isinstance(margin, type)
        and margin.__module__.startswith("jaxcop.")
        and margin not in FITTED_LAWS.values()
    ):
        raise ValueError(
            f"a {margin.__name__} margin cannot be fitted; give it with its parameters"
        )
    if isinstance(margin, Law) or callable(margin):
        return margin
    raise ValueError(
        f"margin must be 'ranks', one of {', '.join(FITTED_LAWS)}, a law or a CDF, not {margin!r}"
    )


def rank_points(values: Values) -> Place:
    """The points rank / (n + 1)."""
    ranks = values.ranks()
    total = np.repeat(run_sums(values.weight, values.sizes) + 1, values.sizes)
    return points_between(ranks, total - ranks)


def margins_of(values: Values, kind: MarginKind) -> Margins:
    if kind is None:
        return Margins(rank_points(values), None, None, {})
    estimate = Estimate(*np.zeros((2, len(values.value), 0)))
    laws = None
    faults = {}
    if isinstance(kind, type) and issubclass(kind, Law):
        fitted = fit_laws(kind, values)
        below, above = np.exp(fitted.log_tails.T)
        estimate = Estimate(fitted.score_slopes, fitted.influence)
        # A fit that failed may have no valid parameters, and its law is never used.
        laws = kind(*np.where(fitted.converged, fitted.parameters.T, 1.0))
        message = f"a {kind.__name__} margin cannot be fitted to {{y}}; use margin='ranks'"
        faults = dict.fromkeys(np.flatnonzero(~fitted.converged).tolist(), message)
    elif isinstance(kind, Law):
        below, above = np.exp(log_tails_of(kind, values.value))
    else:
        below, faults = _apply_cdf(cast("Cdf", kind), values)
        above = 1 - below
    return Margins(
        points_between(below, above), estimate, laws, _outside(values, below, above) | faults
    )


def log_tails_of(law: Law, values: Floats) -> Floats:
    """The logs of the probabilities below and above each value: (2, values)."""
    return np.asarray(blockwise(lambda y: _log_tails(law, y), 1024, values))


@traceable()
def _log_tails(law: Law, y: Array) -> Array:
    return jnp.stack(law.standard_log_tails((y - law.loc) / law.scale))


def _apply_cdf(cdf: Cdf, values: Values) -> tuple[Floats, dict[int, str]]:
    """The user's function sees the increasing values of one sample at a time."""
    parts = []
    faults = {}
    for sample, y in enumerate(np.split(values.value, offsets(values.sizes)[1:-1])):
        v = np.asarray(cdf(y), float)
        if v.shape != y.shape or (np.diff(v) < 0).any():
            faults[sample] = "margin must be a CDF: one value for each y, never decreasing"
            v = np.full(len(y), 0.5)
        parts.append(v)
    return np.concatenate(parts), faults


def _outside(values: Values, below: Floats, above: Floats) -> dict[int, str]:
    """A message for each sample in which v reaches 0 or 1."""
    wrong = np.flatnonzero(~((below > 0) & (above > 0)))
    samples, first = np.unique(run_numbers(values.sizes)[wrong], return_index=True)
    return {
        sample: f"margin must lie strictly between 0 and 1, but is {below[i]:g} at {{y}} = {values.value[i]:g}"
        for sample, i in zip(samples.tolist(), wrong[first], strict=True)
    }
