"""Fit copulas to mixed pairs by maximum likelihood."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.engine.warmup import compile_ahead
from jaxcop.families.registry import Choice, Families, parse_families
from jaxcop.fitting.columns import BadPair
from jaxcop.fitting.likelihood import COLUMNS, dependence_measures, fit_pairs
from jaxcop.fitting.margins import check_margin, margin_of
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.fitting.results import FitResult, ManyFits, Polyserial
from jaxcop.runtime.cluster import as_finished, connect
from jaxcop.runtime.devices import even_chunks, in_float64, parallel_map

_CHUNK_ROWS, _CHUNK_PAIRS = 2**18, 500
_SEPARATION = "so the likelihood rises toward perfect dependence. The fits are at_bound, with no standard errors."


def _candidates(families: Families, criterion: str) -> list[Choice]:
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
    return parse_families(families, with_independence=True)


@in_float64
def fit_pair(
    pair: Pair, families: Families = "simple", criterion: str = "aic", margin: Any = "ranks"
) -> FitResult:
    choices, estimated = _candidates(families, criterion), margin_of(pair, check_margin(margin))
    compile_ahead(choices, dependence_measures)
    if pair.separated:
        warnings.warn(
            f"complete separation: {pair.y_name} alone tells the category of {pair.x_name}, {_SEPARATION}",
            stacklevel=4,
        )
    return FitResult(
        fit_pairs([pair], [estimated], choices, criterion)[COLUMNS], criterion, pair, estimated
    )


def fit(
    x: Any,
    y: Any,
    families: Families = "simple",
    weights: Any = None,
    criterion: str = "aic",
    *,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
    margin: Any = "ranks",
) -> FitResult:
    """Fit each candidate to the ordinal `x` and the continuous `y`, and rank them.

    `weights` count repeated rows. `levels` orders the values of x, lowest first. `merge` maps a
    level to the neighbour that absorbs it. `margin` is "ranks", a law to fit (`jc.Normal`, or
    "normal"), a law with its parameters, or a CDF. Here "simple" includes independence.
    """
    return fit_pair(read_pair(x, y, weights, levels, merge), families, criterion, margin)


def polyserial(
    x: Any,
    y: Any,
    weights: Any = None,
    *,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
) -> Polyserial:
    """The polyserial correlation of `x` with the normal scores of `y`."""
    result = fit_pair(read_pair(x, y, weights, levels, merge), "gaussian")
    row = result.to_frame().iloc[0]
    return Polyserial(
        row["params"][0],
        row["se"][0],
        float(row["loglik"]),
        row["status"],
        result.n,
        result.dropped,
    )


def _columns(name: str, columns: Any) -> list[Any]:
    if isinstance(columns, pd.DataFrame):
        return [column for _, column in columns.items()]
    listed = (
        list(
            np.asarray(columns)
            if hasattr(columns, "device") and not isinstance(columns, np.ndarray)
            else columns
        )
        if np.iterable(columns)
        else []
    )
    if not listed or all(map(np.isscalar, listed)):
        raise ValueError(f"{name} must hold one column for each pair; for a single pair use fit")
    return listed


@in_float64
def fit_many(
    xs: Any,
    ys: Any,
    families: Families = "simple",
    weights: Any = None,
    criterion: str = "aic",
    *,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
    margin: Any = "ranks",
    client: Any = None,
) -> ManyFits:
    """`fit` for each pair (xs[i], ys[i]). Lengths and numbers of categories may differ.

    `xs`, `ys` and `weights` are lists of columns, arrays with a row for each pair, or data frames
    with a column for each. `client` is a dask.distributed Client or a scheduler's address.
    """
    options = _candidates(families, criterion), criterion, levels, merge, check_margin(margin)
    xs, ys = _columns("xs", xs), _columns("ys", ys)
    weights = [None] * len(xs) if weights is None else _columns("weights", weights)
    if not len(xs) == len(ys) == len(weights):
        raise ValueError(
            f"xs, ys and weights must hold the same number of pairs, not {len(xs)}, {len(ys)} and {len(weights)}"
        )
    rows = np.cumsum(
        [max(len(y) if hasattr(y, "__len__") else 0, _CHUNK_ROWS // _CHUNK_PAIRS) for y in ys]
    )
    edges = np.unique(
        [
            0,
            *np.searchsorted(
                rows,
                [part.stop for part in even_chunks(rows[-1], _CHUNK_ROWS, _CHUNK_ROWS // 16)],
                "right",
            ),
        ]
    )
    chunks = [
        [(i, xs[i], ys[i], weights[i]) for i in range(a, b)]
        for a, b in itertools.pairwise(edges.tolist())
    ]
    task = partial(_fit_chunk, *options)
    with connect(client) as cluster:
        if cluster is None:
            compile_ahead(options[0], dependence_measures)
        parts = (
            parallel_map(task, chunks)
            if cluster is None
            else [part for _, part in as_finished(task, chunks, cluster)]
        )
    if separated := sorted(i for part in parts for i in part[2]):
        warnings.warn(
            f"complete separation in {len(separated)} of the pairs, first {separated[:10]}, {_SEPARATION}",
            stacklevel=3,
        )
    frame = pd.concat([frame for part in parts for frame in part[0]]).sort_values(
        "pair", kind="stable"
    )
    errors = dict(sorted(item for part in parts for item in part[1].items()))
    return ManyFits(frame.reindex(columns=["pair", *COLUMNS]).reset_index(drop=True), errors)


def _fit_chunk(
    choices: list[Choice], criterion: str, levels: Any, merge: Any, margin: Any, chunk: list[Any]
) -> tuple[list[pd.DataFrame], dict[int, str], list[int]]:
    """Tables of rows, the message of each bad pair, and the pairs that are separated."""
    good, bad = {}, {}
    for position, x, y, weights in chunk:
        try:
            pair = read_pair(x, y, weights, levels, merge)
            good[position] = pair, margin_of(pair, margin)
        except BadPair as error:
            bad[position] = error
    frames = []
    if good:
        pairs, margins = zip(*good.values(), strict=True)
        frame = fit_pairs(pairs, margins, choices, criterion)
        frames.append(frame.assign(pair=np.array(list(good))[frame["table"]]))
    if bad:
        frames.append(
            pd.DataFrame(
                [
                    {"pair": i, "rotation": 0, "params": [], "se": [], "status": error.status}
                    for i, error in bad.items()
                ]
            )
        )
    return (
        frames,
        {i: str(error) for i, error in bad.items()},
        [i for i, (pair, _) in good.items() if pair.separated],
    )
