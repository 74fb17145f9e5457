"""Fit copulas to pseudo-observations, whose places in (0, 1) the user gives."""

from __future__ import annotations

from jaxcop.analysis.notes import sample_notes
from jaxcop.analysis.result import FitResult, Sample
from jaxcop.engine.sizes import sizes_for
from jaxcop.families.registry import Families
from jaxcop.fitting.columns.advice import warn
from jaxcop.fitting.columns.values import Column, index_caution, name_of, numbers
from jaxcop.fitting.pair import usable_rows
from jaxcop.fitting.uniforms import check_places, observed_uniforms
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
            check_places(name, lowers, uppers)
        named += [(name if lower is None else f"{name}_lower", lowers), (name, uppers)]
    rows = usable_rows(named, weights, sampling_weights)
    observed, slivers = observed_uniforms(rows)
    frame = rank(observed, candidates, sizes_for(1)).frame[candidates.columns]
    frame["loglik"] += slivers
    frame[["aic", "bic"]] -= 2 * slivers
    u_lower, u_upper, v_lower, v_upper = rows.columns
    n = int(rows.weights.sum())
    return FitResult(
        frame,
        criterion=criterion,
        n=n,
        rows=len(rows.weights),
        dropped=rows.dropped,
        interval_rows=int(rows.weights @ ((u_lower < u_upper) | (v_lower < v_upper))),
        design_effect=observed.design_effects().item(),
        notes=([caution] if caution else []) + sample_notes(observed, n, 0),
        margin=None,
        _names=(name_of(u, "u"), name_of(v, "v")),
        _discrete=tuple(observed.discrete()[0].tolist()),
        _spline=None,
        _margins=None,
        _sample=Sample(observed, None),
    )
