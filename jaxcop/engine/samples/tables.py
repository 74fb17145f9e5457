"""The tables of a chunk of samples, made of the pages of each kind of cell that they have."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.place import Place, ends_of, kinds_of, with_points
from jaxcop.copulas.scores import rough_scores
from jaxcop.engine.fits import Accuracy
from jaxcop.engine.refinement import Tabulated
from jaxcop.engine.samples.layout import Tabulation
from jaxcop.engine.samples.rectangles import FINER_LEVEL, TOP_LEVEL, Rectangles
from jaxcop.engine.samples.scatter import OwnIntervals, Points
from jaxcop.engine.samples.strips import Strips
from jaxcop.engine.search import LEEWAY, MANY_CATEGORIES, WEAK, Chunk, least_tolerance
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.starts import impression_of_pages
from jaxcop.engine.tables import Page, Role
from jaxcop.numerics.ragged import run_numbers, run_sums
from jaxcop.numerics.types import AnyArray, Flags, Floats, Integers
from jaxcop.runtime.threads import map_on_device

# In a sample smaller than this, single rows can make an optimum.
SMALL_SAMPLE = 300
# Given intervals with fewer cells than this to each are not worth tiles of their own.
_FEWEST_SHARING = 4
# In a short table, an interval of y is a point if it is narrower than this in normal score.
_NARROW = 0.15
# Two rules agree if their mean log cells are this close. The finer is then far closer to the truth.
_AGREEMENT = 2e-10
# If the first rule was this much too hopeful, the starts are run again on a finer one.
_MISLEADING = 1e-4
# A rough search tries rotations of either sign only under this correlation, or three standard errors.
_ROUGHLY_WEAK = 0.1


class Part(NamedTuple):
    """The cells of one kind."""

    positions: Integers | slice  # among all cells, in the order in which `tables` has them
    tables: Tabulation


class SampleTables:
    """The tables of some samples. The engine's value for one is minus the mean of its `log_prob`.

    If they are to be `searched` roughly, they must be short already. `for_errors` says that standard
    errors will follow, whose tables can then serve the search too.
    """

    def __init__(
        self,
        cells: Cells,
        sizes: Sizes,
        accuracy: Accuracy | None = None,
        *,
        searched: bool = True,
        for_errors: bool = False,
    ) -> None:
        self.sizes = sizes
        self.n = n = cells.n
        self.cells, self._offset = _without_slivers(cells)
        cells = self.cells
        self._rough = accuracy is not None and accuracy.rectangles == np.inf
        self._first_level = 0
        x_wide = _is_interval(cells.x_places, cells.x)
        y_wide = _is_interval(cells.y_places, cells.y)
        self.has_rectangles = run_sums(x_wide & y_wide, cells.sizes) > 0
        self._has_densities = run_sums(~x_wide & ~y_wide, cells.sizes) > 0

        # A gain of 1e-7 in the whole log-likelihood is worth a step, and less where steps are free.
        tolerance = np.where(n <= 200, 1e-12, 1e-7 / n) if accuracy is None else accuracy.step / n
        agreement = _AGREEMENT if accuracy is None else accuracy.rectangles / n
        self.tolerance = np.maximum(tolerance, least_tolerance())
        self.agreement = np.where(
            self.has_rectangles, np.maximum(agreement, least_tolerance()), np.inf
        )
        self.doubt = sign_doubt(n, _ROUGHLY_WEAK if self._rough else WEAK)

        def strips(own: Cells, role: Role) -> Tabulation:
            if cells.beside is not None:
                return OwnIntervals(own, n, sizes, role)
            # A rough search keeps to the fast form, so that each descent is one call.
            may_be_own = cells.supplied and not (self._rough and searched)
            if may_be_own and len(own.x) < _FEWEST_SHARING * len(own.run_starts(own.x)):
                return OwnIntervals(own, n, sizes, role)
            return Strips(own, n, sizes, role, for_errors)

        self.parts: list[Part] = []
        if (x_wide & ~y_wide).any():
            positions, own = _selected(cells, x_wide & ~y_wide)
            self.parts.append(Part(positions, strips(own, Role.PLAIN)))
        if (y_wide & ~x_wide).any():
            unsorted = np.flatnonzero(y_wide & ~x_wide)
            by_y = unsorted[np.lexsort((cells.y[unsorted], cells.sample_of(unsorted)))]
            own = cells.take(by_y)
            # By Bayes's rule, the density of U given B is P(B | u) over the width of B.
            log_widths = own.weight * cells.y_places.log_width[own.y]
            self._offset += np.bincount(run_numbers(own.sizes), log_widths, len(n)) / n
            swapped = Cells(own.y_places, own.x_places, own.y, own.x, own.weight, own.sizes)
            self.parts.append(Part(by_y, strips(swapped, Role.SWAPPED)))
        if self._has_densities.any():
            positions, own = _selected(cells, ~x_wide & ~y_wide)
            self.parts.append(Part(positions, Points(own, n, sizes)))
        if self.has_rectangles.any():
            positions, own = _selected(cells, x_wide & y_wide)
            self.parts.append(Part(positions, Rectangles(own, n, sizes, self._rough)))
        self._restarted = np.ones(len(n), bool)

    def at_level(self, level: int, samples: Flags) -> Tabulated:
        """The exact tables, with the rectangles of `samples` on rules of this level."""
        layouts = [
            tables.at_level(level, samples) if isinstance(tables, Rectangles) else tables.exact
            for _, tables in self.parts
        ]
        pages = [page for layout in layouts for page in layout.pages]
        return Tabulated(samples, pages, self._offset, level=level)

    @property
    def first(self) -> Tabulated:
        return self.at_level(self._first_level, self._restarted)

    def finer(self, step: int, chosen: Flags) -> Iterator[Tabulated]:
        if self._first_level + step <= TOP_LEVEL:
            yield self.at_level(self._first_level + step, chosen)

    def misled(self, family: Family, rise: Floats, params: Floats) -> Flags:
        return rise > _MISLEADING

    def restarted(self, chosen: Flags) -> "SampleTables":
        other = copy.copy(self)
        other._first_level, other._restarted = FINER_LEVEL, chosen
        return other

    def _for_short_tables(self) -> "SampleTables":
        """Rounded data have many narrow rectangles. As points, they join the Gauss rules."""
        if not self.has_rectangles.any():
            return self
        y = self.cells.y_places
        lower, upper = rough_scores(ends_of(y).logit)
        narrow = ~y.is_point & (upper - lower <= _NARROW)
        if not narrow.any():
            return self
        return SampleTables(self.cells._replace(y_places=with_points(y, narrow)), self.sizes)

    def chunk(self) -> Chunk:
        """What the search needs."""
        exact = self.first.pages
        if self._rough:
            leeway = np.full(len(self.n), LEEWAY)
            awkward = self.n < SMALL_SAMPLE
            large = np.zeros(len(self.n), bool)
            impression = impression_of_pages(exact)
            return Chunk(
                self.sizes, exact, exact, None, impression, self.tolerance, leeway, awkward, large
            )
        rough = self._for_short_tables()
        panels = np.ones(len(self.n), int)
        large = np.zeros(len(self.n), bool)
        for _, tables in self.parts:
            if isinstance(tables, Strips):
                panels = np.maximum(panels, tables.panels)
                large |= tables.large
        # The stand-ins for a cloud of points are never accurate enough to have the last word.
        large &= ~self._has_densities

        def short() -> list[Page]:
            return [page for part in rough.parts for page in part.tables.short()]

        @functools.cache
        def finer() -> list[Page]:
            return [page for part in self.parts for page in part.tables.finer()]

        # A large sample is sure to need its finer table, which a spare core can build meanwhile.
        builders: list[Callable[[], list[Page]]] = [short, finer] if large.any() else [short]
        short_pages, *_ = map_on_device(lambda build: build(), builders)
        return Chunk(
            self.sizes,
            exact=exact,
            short=short_pages,
            finer=finer,
            impression=impression_of_pages(short_pages),
            tolerance=self.tolerance,
            leeway=LEEWAY / panels,
            awkward=(self.n < SMALL_SAMPLE) | (self._categories() >= MANY_CATEGORIES),
            large=large,
        )

    def _categories(self) -> Integers:
        """The intervals of x in each sample."""
        cells = self.cells
        starts = cells.run_starts(cells.x)
        wide = starts[~cells.x_places.is_point[cells.x[starts]]]
        return np.bincount(cells.sample_of(wide), minlength=len(self.n))


def sign_doubt(n: AnyArray, least: float = WEAK) -> AnyArray:
    """The correlation under which either sign can win. In a small sample it is more than `least`."""
    return (3 / n**0.5).clip(least, 0.7)


def _without_slivers(cells: Cells) -> tuple[Cells, Floats]:
    """The cells with each given sliver as a point, and what their widths add to each sample's value."""
    if not cells.supplied or cells.beside is not None:
        return cells, np.zeros(len(cells.sizes))
    x, y = cells.x_places, cells.y_places
    x_slivers, y_slivers = kinds_of(x).sliver, kinds_of(y).sliver
    log_widths = np.where(x_slivers, x.log_width, 0)[cells.x]
    offset = -run_sums(cells.weight * log_widths, cells.sizes) / cells.n
    if x_slivers.any() or y_slivers.any():
        cells = cells._replace(
            x_places=with_points(x, x_slivers), y_places=with_points(y, y_slivers)
        )
    return cells, offset


def _is_interval(places: Place, values: Integers) -> Flags:
    wide = ~places.is_point
    return np.full(len(values), wide[0]) if wide.all() or not wide.any() else wide[values]


def _selected(cells: Cells, chosen: Flags) -> tuple[Integers | slice, Cells]:
    if chosen.all():
        return slice(None), cells
    positions = np.flatnonzero(chosen)
    return positions, cells.take(positions)
