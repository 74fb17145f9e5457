"""Maximum likelihood for a batch of checked pairs."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.engine.descent import AT_BOUND, UNDERFLOW, Fits
from jaxcop.engine.objective import Objective
from jaxcop.engine.scoring import CONVERGED, NOT_FINITE
from jaxcop.engine.search import WEAK, Search
from jaxcop.families.base import Family
from jaxcop.families.registry import Choice
from jaxcop.families.rotation import rotate
from jaxcop.fitting.margins import Margin
from jaxcop.fitting.pair import Pair, cells_of
from jaxcop.fitting.sandwich import Sandwich
from jaxcop.results.tabular import best_first, candidate_columns, list_column, stacked
from jaxcop.runtime.cache import block_kernel
from jaxcop.runtime.devices import blockwise, parallel_map

COLUMNS = [
    "family",
    "rotation",
    "params",
    "se",
    "loglik",
    "aic",
    "bic",
    "status",
    "tau",
    "lower_tail",
    "upper_tail",
]


SMALL_SAMPLE = 300


def tolerance_for(n: np.ndarray) -> np.ndarray:
    """The gain in mean log-likelihood worth a step: 1e-7 in total, and less where steps are free."""
    return np.where(n <= 200, 1e-12, 1e-7 / n)


def fit_pairs(
    pairs: Sequence[Pair], margins: Sequence[Margin], choices: Sequence[Choice], criterion: str
) -> pd.DataFrame:
    """A row for each pair and candidate, best first within a pair, which `table` numbers."""
    n, separated = (
        np.array([pair.n for pair in pairs]),
        np.array([pair.separated for pair in pairs]),
    )
    cells = cells_of(pairs, [margin.masses for margin in margins])
    search = Search(cells, tolerance_for(n), small=n < SMALL_SAMPLE)
    found = search.run_choices(choices, np.maximum(WEAK, np.minimum(3 / np.sqrt(n), 0.7)))
    if margins[0].influence is None:
        # Two panels a category are enough for a standard error; a large sample has them already.
        enough = (search.panels >= 2).all()
        sandwich = Sandwich(
            search.short.cells if enough else cells.compressed(np.maximum(search.panels, 2)),
            n,
            None,
        )
    else:
        by_cell = [
            Margin(m.masses, m.law, *(rows[:, pair.merged[1]] for rows in m[2:]))
            for pair, m in zip(pairs, margins, strict=True)
        ]
        sandwich = Sandwich(cells, n, by_cell)

    def describe(family: Family) -> dict[str, Any]:
        fits, size = found[family], len(family.parameters)
        se, dependence = np.full_like(fits.params, np.nan), np.zeros((3, len(fits.table)))
        if size:
            _send_to_bound(family, search.exact, fits, np.flatnonzero(separated[fits.table]))
            if (interior := fits.status == CONVERGED).any():
                se[:, interior] = sandwich.standard_errors(family, fits.take(interior))
            dependence = dependence_measures(family, fits.params, fits.rotation)
        loglik = -fits.value * n[fits.table]
        criteria = {"aic": 2 * size - 2 * loglik, "bic": size * np.log(n[fits.table]) - 2 * loglik}
        measures = dict(zip(COLUMNS[-3:], dependence, strict=True))
        return {
            **candidate_columns(family, fits),
            "se": list_column(se),
            "loglik": loglik,
            **criteria,
            **measures,
        }

    frame = stacked(parallel_map(describe, found))
    return best_first(frame, "table", frame[criterion])


def dependence_measures(family: Family, params: np.ndarray, rotation: np.ndarray) -> Any:
    """Kendall's tau and the two tail coefficients of each lane."""
    return blockwise(block_kernel(_dependence, family), 16, params, rotation)


def _dependence(family: Family, params: Any, rotation: Any) -> Any:
    copula = rotate(family, tuple(params), rotation)
    return copula.tau(), *copula.tail_dependence()


def _send_to_bound(family: Family, objective: Objective, fits: Fits, lanes: np.ndarray) -> None:
    """Under separation the likelihood flattens out on its way to a corner; finish the way there."""
    if not len(lanes):
        return
    for corner in itertools.product(*(p.box for p in family.parameters)):
        params = np.tile(np.array(corner, float)[:, None], len(lanes))
        there = objective(family, fits.table[lanes], fits.rotation[lanes], params)
        better = (there.value <= fits.value[lanes]) & (there.underflow == 0)
        fits.params[:, lanes[better]], fits.value[lanes[better]] = (
            params[:, better],
            there.value[better],
        )
    fits.status[lanes[~np.isin(fits.status[lanes], [NOT_FINITE, UNDERFLOW])]] = AT_BOUND
