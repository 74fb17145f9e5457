"""Fit copulas to pseudo-observations, whose places in (0, 1) the user gives."""

from __future__ import annotations

import numpy as np

from jaxcop.analysis.notes import sample_notes
from jaxcop.analysis.result import FitResult, Sample
from jaxcop.families.cells import Cells
from jaxcop.families.place import (
    Place,
)
from jaxcop.families.registry import Families
from jaxcop.fitting.columns.advice import warn
from jaxcop.fitting.columns.values import BadPair, Column, index_caution, name_of, numbers
from jaxcop.fitting.pair import UsableRows, usable_rows
from jaxcop.fitting.samples import scaled_weights
from jaxcop.numerics.types import Floats
from jaxcop.ranking.candidates import checked_candidates, rank
from jaxcop.runtime.devices import in_float64


@in_float64
def fit_uniforms(
    u: Column,
    v: Column,
    u_lower: Column | None = None,
    v_lower: Column | None = None,
    families: Families = "simple",
    weights: Column | None = None,
    criterion: str = "aic",
    *,
    sampling_weights: Column | None = None,
) -> FitResult:
    """Fit copula families to pseudo-observations, and rank them.

    Use it when you have the margins already. The standard errors take them as known.

    Args:
        u: The first variable on the uniform scale, of shape (rows,).
        v: The second.
        u_lower: For each row, the lower end of an interval that reaches up to u. Where it equals u,
            or is not given, u is a point.
        v_lower: The same for v.
        families: As in `fit`, but without "spline".
        weights: As in `fit`.
        criterion: As in `fit`.
        sampling_weights: As in `fit`.

    Returns:
        The candidates, best first. The result has no margins, so it cannot predict or be tested.

    Examples:
        >>> u, v = jc.Copula("gumbel", 2).sample(0, 300).T
        >>> jc.fit_uniforms(u, v, families="gumbel").best.params.round(2)
        array([1.91])
    """
    candidates = checked_candidates(
        families, criterion, sampling_weights is not None, ordinal_x=False
    )
    columns = {"u": u, "v": v, "u_lower": u_lower, "v_lower": v_lower, "weights": weights}
    caution = index_caution(columns | {"sampling_weights": sampling_weights})
    if caution:
        warn(caution)
    named = []
    for name, upper, lower in (("u", u, u_lower), ("v", v, v_lower)):
        uppers = numbers(upper, name)
        lowers = uppers if lower is None else numbers(lower, f"{name}_lower")
        if len(lowers) == len(uppers):
            _check_places(name, lowers, uppers)
        named += [(name if lower is None else f"{name}_lower", lowers), (name, uppers)]
    rows = usable_rows(named, weights, sampling_weights)
    cells = _cells_of(rows)
    frame = rank(cells, candidates).frame[candidates.columns]
    u_lower, u_upper, v_lower, v_upper = rows.columns
    n = int(rows.weights.sum())
    return FitResult(
        frame,
        criterion=criterion,
        n=n,
        rows=len(rows.weights),
        dropped=rows.dropped,
        interval_rows=int(rows.weights @ ((u_lower < u_upper) | (v_lower < v_upper))),
        design_effect=cells.design_effects().item(),
        notes=([caution] if caution else []) + sample_notes(cells, n, 0),
        margin=None,
        _names=(name_of(u, "u"), name_of(v, "v")),
        _discrete=tuple(cells.discrete()[0].tolist()),
        _spline=None,
        _marginals=None,
        _sample=Sample(cells, None),
    )


def _check_places(name: str, lower: Floats, upper: Floats) -> None:
    faults = {
        f"{name} must lie between 0 and 1": (upper < 0) | (upper > 1),
        f"{name}_lower must lie between 0 and {name}": (lower < 0) | (lower > upper),
        f"{name} must lie strictly between 0 and 1 where it is a point": (lower == upper)
        & ((upper == 0) | (upper == 1)),
    }
    for rule, wrong in faults.items():
        if wrong.any():
            i = wrong.argmax()
            found = f"{upper[i]:g}" if lower[i] == upper[i] else f"{lower[i]:g} to {upper[i]:g}"
            raise BadPair("bad_uniforms", f"{rule}, but position {i} has {found}")


def _cells_of(rows: UsableRows) -> Cells:
    """Those of rows of u_lower, u, v_lower and v."""
    ends = {"u": rows.columns[:2], "v": rows.columns[2:]}
    for name, (lower, upper) in ends.items():
        if not (np.ptp(lower) or np.ptp(upper)):
            raise BadPair("constant_uniforms", f"{name} is constant: every value is {upper[0]:g}")
    weight = scaled_weights(rows.weights, rows.sampling_weights, np.array([len(rows.weights)]))
    square = None if rows.sampling_weights is None else weight**2 / rows.weights
    return Cells.of_places([(Place(*ends["u"]), Place(*ends["v"]))], weight, square)
