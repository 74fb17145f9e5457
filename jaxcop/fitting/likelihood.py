"""Maximum likelihood for a chunk of checked samples."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcop.engine.descent import slowest_first
from jaxcop.engine.search import WEAK, Search
from jaxcop.engine.sizes import TURNS, Sizes
from jaxcop.engine.tables import padded
from jaxcop.engine.warmup import compiling_ahead
from jaxcop.engine.workspace import Optima
from jaxcop.families.base import Family
from jaxcop.families.registry import Choice
from jaxcop.fitting.cells import Observed
from jaxcop.fitting.dependence import MEASURES, compile_measures, dependence_measures
from jaxcop.fitting.optima import final_optima
from jaxcop.fitting.sandwich import Errors, Sandwich
from jaxcop.fitting.tabulation.tables import SampleTables, forms_of
from jaxcop.numerics.types import Flags, Floats
from jaxcop.results.candidates import Columns, best_first, candidate_columns
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import map_on_device

COLUMNS = ["family", "rotation", "params", "se", "loglik", "aic", "bic", "status", *MEASURES]


class _Described(NamedTuple):
    """The fits of one family, in arrays that start with (tables, TURNS)."""

    fits: Optima  # with one slot
    errors: Errors | None  # None for a family without parameters
    measures: Array  # with those two axes flattened


def fit_observed(
    observed: Observed, choices: Sequence[Choice], criterion: str, sizes: Sizes
) -> pd.DataFrame:
    """A row for each sample and candidate, best first within a sample, which `table` numbers."""
    with compiling_ahead(choices, sizes, compile_measures, forms_of(observed)):
        return _fit(SampleTables(observed, sizes, for_errors=True), choices, criterion)


def _fit(tables: SampleTables, choices: Sequence[Choice], criterion: str) -> pd.DataFrame:
    search = Search(tables.chunk())
    # In a small sample the sign of a larger correlation is still in doubt.
    doubt = np.maximum(WEAK, np.minimum(3 / np.sqrt(tables.n), 0.7))
    wanted = search.candidates(choices, doubt)
    optima = final_optima(tables, search, wanted)
    sandwich = Sandwich(tables)
    rows = tables.sizes.lane_tables * TURNS

    def describe(family: Family) -> _Described:
        mask = padded(wanted[family], tables.sizes.tables, False)
        fits, params = _best(rows, optima[family])
        errors = sandwich.errors(family, mask, fits) if family.parameters else None
        return _Described(fits, errors, dependence_measures(family, tables.sizes, mask, params))

    families = slowest_first(wanted)
    described = dict(zip(families, fetch(map_on_device(describe, families)), strict=True))
    offsets = tables.loglik_offsets()
    parts = [
        _columns(family, mask, described[family], tables, offsets)
        for family, mask in wanted.items()
    ]
    return best_first(parts, criterion)


def _columns(
    family: Family, wanted: Flags, described: _Described, tables: SampleTables, offsets: Floats
) -> Columns:
    n = tables.n[:, None]
    loglik = offsets[:, None] - n * described.fits.value[: len(n), :, 0]
    errors = described.errors
    size: int | Array = len(family.parameters)
    if errors is not None and errors.effective_size is not None:
        size = errors.effective_size[: len(n)]
    # BIC counts rows, and a weighted sample has no agreed number of them.
    log_n = np.log(n) if tables.observed.cells.square is None else np.nan
    fields: dict[str, Array | np.ndarray] = {
        "params": described.fits.params[:, :, 0],
        "se": np.zeros((*wanted.shape, 0)) if errors is None else errors.se,
        "loglik": loglik,
        "aic": 2 * size - 2 * loglik,
        "bic": size * log_n - 2 * loglik,
        "status": described.fits.status[..., 0],
        **{name: described.measures[:, i].reshape(-1, TURNS) for i, name in enumerate(MEASURES)},
    }
    return candidate_columns(family, wanted, fields)


@kernel(static=1)
def _best(rows: int, optima: Optima) -> tuple[Optima, Array]:
    """The first slot of each candidate, and its parameters in an array of this many rows."""
    best = jax.tree.map(lambda field: field[:, :, :1], optima)
    params = best.params.reshape(best.value.size, best.params.shape[-1])
    return best, jnp.pad(params, [(0, rows - len(params)), (0, 0)])
