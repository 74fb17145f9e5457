"""The probabilities of the levels of x, at given places of y."""

from contextlib import AbstractContextManager

import numpy as np
from jaxtyping import Float

from jaxcop.engine.sizes import sizes_for
from jaxcop.engine.warmup import hasty_pass
from jaxcop.families.copula import Copula
from jaxcop.fitting.cells import Axis, Cells, Observed
from jaxcop.fitting.log_cells import log_cells_of
from jaxcop.fitting.marginal import Margin
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.nonparametric.spline.copula import SplineCopula
from jaxcop.nonparametric.spline.estimation import Places, log_cells
from jaxcop.numerics.types import Floats


def hasty_on_rows(copula: object, rows: int) -> AbstractContextManager[None]:
    """`hasty_pass` for a copula of any kind."""
    return hasty_pass([copula.definition] if isinstance(copula, Copula) else [], rows)


def log_terms(copula: Copula | SplineCopula, observed: Observed) -> Floats:
    """The term of each cell of one sample. If x is ordinal, it is log P(x | y). Call it in float64."""
    cells = observed.cells
    with hasty_on_rows(copula, len(cells.x)):
        if isinstance(copula, SplineCopula):
            return log_cells(copula.curves, cells.x, Places.of(observed.y).take(cells.y))
        params = np.asarray(copula.params, float)[None]
        tables = SampleTables(observed, sizes_for(1))
        return log_cells_of(tables, copula.definition, copula.rotation, params)


def log_level_probabilities(
    copula: Copula | SplineCopula, x: Axis, y: Axis
) -> Float[np.ndarray, "values levels"]:
    """Return log P(level | value), for each level of `x` and value of `y`."""
    levels = len(x.odds)
    level, value = np.divmod(np.arange(levels * len(y.odds)), len(y.odds))
    cells = Cells(level, value, np.ones(len(level)), np.array([len(level)]))
    return log_terms(copula, Observed(cells, x, y)).reshape(levels, -1).T


def log_predictions(
    copula: Copula | SplineCopula, x: Margin, y: Margin, values: Floats
) -> Float[np.ndarray, "rows levels"]:
    """Return log P(level | y) at new values of y. A missing one gets a row of NaN."""
    logs = np.full((len(values), len(x.levels)), np.nan)
    known = ~np.isnan(values)
    if known.any():
        distinct, of_row = np.unique(values[known], return_inverse=True)
        logs[known] = log_level_probabilities(copula, x.axis, y.place(distinct))[of_row]
    return logs
