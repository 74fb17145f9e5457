"""`solve`: from problems and candidates to fits."""

import itertools
import operator
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
import optax

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import GAUSSIAN, Choice, get_family
from jaxcop.engine.bundles import bundle_of
from jaxcop.engine.fits import Accuracy, Candidates, Fits
from jaxcop.engine.lanes import Problems
from jaxcop.engine.models.quadrature import Quadrature
from jaxcop.engine.refinement import Found, descended, refined, settled
from jaxcop.engine.rounds import Orders
from jaxcop.engine.samples.corners import at_corners
from jaxcop.engine.samples.sandwich import with_errors
from jaxcop.engine.samples.tables import SampleTables
from jaxcop.engine.search import start_search
from jaxcop.engine.sizes import (
    FEW_TABLES,
    TILE,
    TURNS,
    Sizes,
    largest_chunk,
    most_tables,
    sizes_for,
)
from jaxcop.engine.starts import start_slots
from jaxcop.engine.tables import Form, Tiles, plan_pages
from jaxcop.engine.workspace import workspace
from jaxcop.laws.model import Model
from jaxcop.numerics.types import Integers
from jaxcop.runtime.devices import fetch, settings
from jaxcop.runtime.haste import is_hasty
from jaxcop.runtime.threads import even_chunks, in_background

# It only saves time: a kernel that is missing after all is compiled when it is called.
_BEGUN: set[Hashable] = set()
# A chunk of this many problems fits the smallest kernels.
FEW_PROBLEMS = FEW_TABLES
_Wanted: TypeAlias = Sequence[Choice] | Mapping[Family, Candidates]
# Those of a model whose categories need 64 nodes of their own.
_TILES_IN_A_CATEGORY = 4


def _compile_rounds(form: Form, family: Family, sizes: Sizes) -> None:
    (plan,) = plan_pages(np.ones(1, int), sizes)
    wanted = np.zeros((sizes.tables, TURNS, start_slots(family)), bool)
    wanted[0, 0, 0] = True
    params = np.zeros((*wanted.shape, len(family.parameters)))
    with workspace(family, sizes) as space:
        space.load(Problems._make([wanted, params, np.zeros(wanted.shape)]))
        space.send(plan.page(Tiles.zeros(sizes.page_tiles, form, np)), Orders(rounds=0))


def _compiling_ahead(
    candidates: _Wanted, sizes: Sizes, forms: Sequence[Form]
) -> AbstractContextManager[None]:
    """Compile the kernel of each family that will be fitted for these, on tiles of these forms."""
    asked = _families(candidates)
    inner = [get_family(name) for family in asked for name in family.contains]
    first = [] if _starts_of(candidates) else [GAUSSIAN, *inner]
    # They go in the order in which the search needs them.
    needed = sorted(first + asked, key=lambda family: bool(family.contains))
    # No kernel's shape depends on the tables of the search's own arrays.
    shapes = sizes._replace(tables=0)
    tasks = []
    for family in needed:
        for form in forms if family.parameters else ():
            key = bundle_of(family, sizes.is_dense), form, shapes, settings(), is_hasty()
            if key not in _BEGUN:
                _BEGUN.add(key)
                tasks.append(partial(_compile_rounds, form, family, sizes))
    return in_background(tasks)


def solve(
    problems: Model | Cells,
    candidates: _Wanted,
    *,
    errors: bool = False,
    accuracy: Accuracy | None = None,
    rule: str = "sinh",
    optimizer: optax.GradientTransformation | None = None,
) -> dict[Family, Fits]:
    """Maximise the sum of weight * log P(U in A | V in B) over each candidate. Call it in float64.

    If the problems are too many, or the device runs out of memory, they are solved in two halves.

    Args:
        problems: A flat batch of models, or the cells of some samples: at most one of `chunks`.
        candidates: Families for every problem, in the rotations that suit its sign, or else the
            candidates of each family. Either all of those have starts, or none has.
        errors: Whether the fits of samples get standard errors.
        accuracy: For samples, a looser one than the default.
        rule: For models, the name of the quadrature rule.
        optimizer: Any optax optimiser, in place of the built-in one.
    """
    count = len(problems.sizes) if isinstance(problems, Cells) else problems.batch_shape[0]
    # A Dask worker with a CPU may be sent a chunk that was made for a GPU.
    if count <= most_tables():
        try:
            if isinstance(problems, Cells):
                return _solve_samples(problems, candidates, errors, accuracy, optimizer)
            return _solve_models(problems, candidates, rule, optimizer)
        except (RuntimeError, ValueError) as error:
            if count == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
    # Only here, past the handler, are the arrays of a failed attempt free.
    halves = defaultdict(list)
    for half in (slice(0, count // 2), slice(count // 2, count)):
        if wanted := _candidates_in(candidates, half):
            own = problems.of_samples(half) if isinstance(problems, Cells) else problems[half]
            found = solve(
                own, wanted, errors=errors, accuracy=accuracy, rule=rule, optimizer=optimizer
            )
            for family, fits in found.items():
                halves[family].append(fits._replace(problem=fits.problem + half.start))
    return {family: _joined(halves[family], candidates, family) for family in _families(candidates)}


def _families(candidates: _Wanted) -> list[Family]:
    return list(
        candidates if isinstance(candidates, Mapping) else (own.family for own in candidates)
    )


def _candidates_in(candidates: _Wanted, part: slice) -> _Wanted:
    """Those of a run of the problems, which are numbered anew."""
    if not isinstance(candidates, Mapping):
        return candidates
    kept = {}
    for family, own in candidates.items():
        inside = (own.problem >= part.start) & (own.problem < part.stop)
        if inside.any():
            shifted = own._replace(problem=own.problem - part.start)
            kept[family] = jax.tree.map(operator.itemgetter(inside), shifted)
    return kept


def _joined(halves: list[Fits], candidates: _Wanted, family: Family) -> Fits:
    """A family's fits, in the order of its candidates."""
    both: Fits = jax.tree.map(lambda *fields: np.concatenate(fields), *halves)
    if not isinstance(candidates, Mapping):
        return both
    in_second = candidates[family].problem > halves[0].problem.max()
    place = np.argsort(np.argsort(in_second, kind="stable"))
    return jax.tree.map(operator.itemgetter(place), both)


def _solve_models(
    models: Model, candidates: _Wanted, rule: str, optimizer: optax.GradientTransformation | None
) -> dict[Family, Fits]:
    (count,) = models.batch_shape
    sizes = sizes_for(count, _TILES_IN_A_CATEGORY * models.categories * count)
    with _compiling_ahead(candidates, sizes, [Form.FAST]):
        found = _optima(Quadrature(models, rule, sizes), candidates, optimizer)
    return {family: _fits(own, np.ones(count)) for family, own in found.items()}


def _solve_samples(
    cells: Cells,
    candidates: _Wanted,
    errors: bool,
    accuracy: Accuracy | None,
    optimizer: optax.GradientTransformation | None,
) -> dict[Family, Fits]:
    # A few tiles of each sample are only partly filled.
    sizes = sizes_for(len(cells.sizes), cells.cell_count // TILE + 4 * len(cells.sizes))
    searched = not _starts_of(candidates)
    tables = SampleTables(cells, sizes, accuracy, searched=searched, for_errors=errors)
    with _compiling_ahead(candidates, sizes, [part.tables.form for part in tables.parts]):
        found = _optima(tables, candidates, optimizer)
    if accuracy is None:
        found = at_corners(tables, found)
    fits = {family: _fits(own, tables.n) for family, own in found.items()}
    return with_errors(tables, found, fits) if errors else fits


def _starts_of(candidates: _Wanted) -> dict[Family, Found]:
    given = candidates.items() if isinstance(candidates, Mapping) else ()
    return {
        family: Found.at(own, own.starts[:, None])
        for family, own in given
        if own.starts is not None
    }


def _optima(
    tables: SampleTables | Quadrature,
    candidates: _Wanted,
    optimizer: optax.GradientTransformation | None,
) -> dict[Family, Found]:
    if starts := _starts_of(candidates):
        return settled(
            tables, descended(tables, tables.first, starts, optimizer=optimizer), optimizer
        )
    search = start_search(tables.chunk(), optimizer)
    if not isinstance(candidates, Mapping):
        rho = np.asarray(fetch(search.rho))[: len(tables.tolerance)]
        candidates = {
            choice.family: Candidates.where(choice.suited(rho, tables.doubt))
            for choice in candidates
        }
    return refined(tables, search, candidates)


def _fits(found: Found, weight: np.ndarray) -> Fits:
    """The engine's values are means over the `weight` of each problem."""
    value, error = (weight[found.problem] * field for field in (found.value, found.error))
    return Fits(found.problem, 90 * found.turn, found.params, value, error, found.status)


def chunks(cell_counts: Integers) -> list[slice]:
    """Share out problems of about these sizes, so that each core or GPU gets calls of `solve` that fit."""
    most_problems, most_cells = largest_chunk()
    # A small problem is charged for the room that it takes, and one more keeps rounding from overfilling.
    least = most_cells // (most_problems - 1) + 1
    charged = np.cumsum(np.maximum(cell_counts, least))
    parts = even_chunks(int(charged[-1]), most_cells, min(least * FEW_TABLES, most_cells))
    edges = np.unique([0, *np.searchsorted(charged, [part.stop for part in parts], "right")])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]
