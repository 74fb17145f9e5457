"""Maximum likelihood for a chunk of checked samples."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcop.engine.descent import slowest_first
from jaxcop.engine.lanes import one_turn
from jaxcop.engine.search import WEAK, Search
from jaxcop.engine.sizes import TURNS
from jaxcop.engine.status import Status
from jaxcop.engine.tables import padded
from jaxcop.engine.terms import Evaluation
from jaxcop.engine.workspace import Optima, Problems, empty_nodes, workspace
from jaxcop.families.base import Family
from jaxcop.families.registry import Choice
from jaxcop.fitting.dependence import MEASURES, dependence_measures
from jaxcop.fitting.margins import Estimate
from jaxcop.fitting.sandwich import Sandwich
from jaxcop.fitting.tabulation import SampleTables
from jaxcop.numerics.types import Flags, Floats
from jaxcop.results.candidates import Columns, best_first, candidate_columns
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import map_on_device

COLUMNS = ["family", "rotation", "params", "se", "loglik", "aic", "bic", "status", *MEASURES]


class _Described(NamedTuple):
    """The fits of one family, in arrays that start with (tables, TURNS)."""

    fits: Optima  # with one slot
    errors: Array | np.ndarray
    measures: Array  # with those two axes flattened


def fit_tables(
    tables: SampleTables, estimate: Estimate | None, choices: Sequence[Choice], criterion: str
) -> pd.DataFrame:
    """A row for each sample and candidate, best first within a sample, which `table` numbers."""
    search = Search(tables.chunk())
    # In a small sample the sign of a larger correlation is still in doubt.
    doubt = np.maximum(WEAK, np.minimum(3 / np.sqrt(tables.n), 0.7))
    wanted = search.candidates(choices, doubt)
    search.run(wanted)
    sandwich = Sandwich(tables, estimate)
    separated = tables.cells.separated()
    rows = tables.sizes.lane_tables * TURNS

    def describe(family: Family) -> _Described:
        mask = padded(wanted[family], tables.sizes.tables, False)
        fits, params = _best(rows, search.optima[family])
        errors: Array | np.ndarray = np.zeros((*mask.shape, 0))
        if family.parameters:
            if separated.any():
                lanes = mask & padded(separated, len(mask), False)[:, None]
                fits, params = _best(rows, _send_to_bound(family, tables, fits, lanes))
            errors = sandwich.standard_errors(family, mask, fits)
        return _Described(fits, errors, dependence_measures(family, tables.sizes, mask, params))

    families = slowest_first(wanted)
    described = dict(zip(families, fetch(map_on_device(describe, families)), strict=True))
    parts = [_columns(family, mask, described[family], tables.n) for family, mask in wanted.items()]
    return best_first(parts, criterion)


def _columns(family: Family, wanted: Flags, described: _Described, n: Floats) -> Columns:
    size = len(family.parameters)
    loglik = -described.fits.value[: len(n), :, 0] * n[:, None]
    fields: dict[str, Array | np.ndarray] = {
        "params": described.fits.params[:, :, 0],
        "se": described.errors,
        "loglik": loglik,
        "aic": 2 * size - 2 * loglik,
        "bic": size * np.log(n)[:, None] - 2 * loglik,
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


def _send_to_bound(family: Family, tables: SampleTables, fits: Optima, lanes: Flags) -> Optima:
    """Under separation the likelihood flattens out on its way to a corner; finish the way there."""
    with workspace(family, tables.sizes) as space:
        for corner in itertools.product(*(parameter.box for parameter in family.parameters)):
            problems = Problems.at(lanes, np.array(corner, float))
            space.load(problems)
            fits = _move_if_better(fits, problems, space.evaluate(tables.exact.pages))
    return fits


@kernel()
def _move_if_better(fits: Optima, corner: Problems, there: Evaluation) -> Optima:
    better = corner.wanted & (there.value <= fits.value) & (there.underflow == 0)
    sound = (fits.status != Status.NOT_FINITE) & (fits.status != Status.UNDERFLOW)
    return Optima(
        jnp.where(better[..., None], corner.params, fits.params),
        jnp.where(better, there.value, fits.value),
        jnp.where(corner.wanted & sound, jnp.int32(Status.AT_BOUND), fits.status),
    )


def log_cells_of(tables: SampleTables, family: Family, rotation: int, params: Floats) -> Floats:
    """The log cell of every cell of every sample, in float64. `params` has a row for each sample."""
    capacity = tables.sizes.tables
    lanes = padded(one_turn(len(params), rotation // 90), capacity, False)
    with workspace(family, tables.sizes, "float64") as space:
        space.load(Problems.at(lanes, padded(params, capacity)[:, None]))
        pages = [
            space.evaluate_nodes(page, empty_nodes(len(family.parameters), tables.sizes))
            for page in tables.exact.pages
        ]
    terms = tables.by_cell([np.asarray(nodes)[:, 0] for nodes in fetch(pages)])
    n = np.repeat(tables.n[tables.sample_of_group], tables.cells.group_sizes)
    return -terms * n / tables.cells.weight
