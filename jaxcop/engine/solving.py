"""`solve`: from problems and candidates to fits."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TypeAlias

import numpy as np
import optax

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import GAUSSIAN, Choice, get_family
from jaxcop.engine.bundles import bundle_of
from jaxcop.engine.fits import Accuracy, Candidates, Fits
from jaxcop.engine.models.quadrature import Quadrature
from jaxcop.engine.refinement import Found, descended, refined, settled
from jaxcop.engine.rounds import Orders
from jaxcop.engine.samples.corners import at_corners
from jaxcop.engine.samples.sandwich import with_errors
from jaxcop.engine.samples.tables import SampleTables, forms_of
from jaxcop.engine.search import Search
from jaxcop.engine.sizes import FEW_TABLES, TILE, Sizes, sizes_for
from jaxcop.engine.tables import Form, empty_tiles, plan_pages
from jaxcop.engine.workspace import workspace
from jaxcop.laws.model import Model
from jaxcop.numerics.types import Integers
from jaxcop.runtime.devices import settings
from jaxcop.runtime.haste import is_hasty
from jaxcop.runtime.threads import even_chunks, in_background

# It only saves time: a kernel that is missing after all is compiled when it is called.
_BEGUN: set[Hashable] = set()
# Calls on up to this many problems share their kernels, and so do all larger ones.
FEW_PROBLEMS = FEW_TABLES
_Wanted: TypeAlias = Sequence[Choice] | Mapping[Family, Candidates]
# The cells of a chunk fill about this many pages at most, unless one problem has more.
_MOST_PAGES = 5


def _compile_rounds(form: Form, family: Family, sizes: Sizes) -> None:
    (plan,) = plan_pages(np.ones(1, int), sizes)
    with workspace(family, sizes) as space:
        space.send(plan.page(empty_tiles(sizes.page_tiles, form)), Orders(rounds=0))


def _compiling_ahead(
    asked: Sequence[Family], sizes: Sizes, forms: Sequence[Form]
) -> AbstractContextManager[None]:
    """Compile the kernel of each family that a search for these will fit, on tiles of these forms."""
    inner = [get_family(name) for family in asked for name in family.contains]
    # They go in the order in which the search needs them.
    needed = sorted((GAUSSIAN, *inner, *asked), key=lambda family: bool(family.contains))
    tasks = []
    for family in needed:
        for form in forms if family.parameters else ():
            key = bundle_of(family), form, sizes.blocks, settings(), is_hasty()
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

    Args:
        problems: A flat batch of models, or the cells of some samples: at most one of `chunks`.
        candidates: Families for every problem, in the rotations that suit its sign, or else the
            candidates of each family. Either all of those have starts, or none has.
        errors: Whether the fits of samples get standard errors.
        accuracy: For samples, a looser one than the default.
        rule: For models, the name of the quadrature rule.
        optimizer: Any optax optimiser, in place of the built-in one.
    """
    families = (
        list(candidates) if isinstance(candidates, Mapping) else [own.family for own in candidates]
    )
    if not isinstance(problems, Cells):
        sizes = sizes_for(*problems.batch_shape)
        with _compiling_ahead(families, sizes, [Form.FAST]):
            found = _optima(Quadrature(problems, rule, sizes), candidates, optimizer)
        return {family: _fits(own, np.ones(problems.batch_shape)) for family, own in found.items()}

    sizes = sizes_for(len(problems.sizes))
    searched = not _starts_of(candidates)
    with _compiling_ahead(families, sizes, forms_of(problems) if searched else []):
        tables = SampleTables(problems, sizes, accuracy, searched=searched, for_errors=errors)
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
    search = Search(tables.chunk(), optimizer)
    if not isinstance(candidates, Mapping):
        candidates = {
            choice.family: Candidates.where(choice.suited(search.rho, tables.doubt))
            for choice in candidates
        }
    return refined(tables, search, candidates)


def _fits(found: Found, weight: np.ndarray) -> Fits:
    """The engine's values are means over the `weight` of each problem."""
    value, error = (weight[found.problem] * field for field in (found.value, found.error))
    return Fits(found.problem, 90 * found.turn, found.params, value, error, found.status)


def chunks(cell_counts: Integers) -> list[slice]:
    """Share out problems of about these sizes, so that each core or GPU gets calls of `solve` that fit."""
    count = len(cell_counts)
    # A few small chunks are quicker than compiling the kernels of the large size.
    sizes = sizes_for(count if count > 2 * FEW_TABLES else 1)
    most_cells = _MOST_PAGES * sizes.page_tiles * TILE
    # A small problem is charged for the room that it takes, and one more keeps rounding from overfilling.
    least = most_cells // (sizes.tables - 1) + 1
    charged = np.cumsum(np.maximum(cell_counts, least))
    parts = even_chunks(int(charged[-1]), most_cells, min(least * FEW_TABLES, most_cells))
    edges = np.unique([0, *np.searchsorted(charged, [part.stop for part in parts], "right")])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]
