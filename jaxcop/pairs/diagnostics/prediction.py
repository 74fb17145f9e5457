"""What a copula makes of a sample's cells, and of new values of y."""

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.interface import BaseCopula
from jaxcop.numerics.logspace import LOG_UNDERFLOW
from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin import Margin
from jaxcop.runtime.haste import hasty_if, is_small


def log_terms(copula: BaseCopula, cells: Cells) -> Floats:
    """`log_prob` of each cell. Where it underflows it is finite, as in the likelihood of a fit."""
    return held_finite(copula.log_prob(cells.u, cells.v))


def held_finite(logs: Floats) -> Floats:
    return np.where(logs == -np.inf, LOG_UNDERFLOW, logs)


def log_predictions(
    copula: BaseCopula, x: Margin, y: Margin, values: Floats
) -> Float[np.ndarray, "rows levels"]:
    """Return log P(level | y) at new values of y. A missing one gets a row of NaN."""
    logs = np.full((len(values), len(x.levels)), np.nan)
    known = ~np.isnan(values)
    if known.any():
        distinct, of_row = np.unique(values[known], return_inverse=True)
        with hasty_if(is_small(rows=len(distinct))):
            by_value = copula.log_prob(x.places, y.place(distinct)[:, None])
        logs[known] = held_finite(by_value)[of_row]
    return logs
