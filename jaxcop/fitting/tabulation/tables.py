"""The tables of a chunk of samples, made of the pages of each kind of cell that they have."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcop.engine.search import LEEWAY, MANY_CATEGORIES, Chunk
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.tables import Form, Page, Role
from jaxcop.fitting.cells import POINT, Axis, Cells, Observed
from jaxcop.fitting.tabulation.layout import Tabulation
from jaxcop.fitting.tabulation.rectangles import Rectangles
from jaxcop.fitting.tabulation.scatter import OwnIntervals, Points
from jaxcop.fitting.tabulation.strips import Strips
from jaxcop.numerics.ragged import run_sums
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.runtime.threads import map_on_device

# In a sample smaller than this, single rows can make an optimum.
SMALL_SAMPLE = 300
# Given intervals with fewer cells than this to each are not worth tiles of their own.
_FEWEST_SHARING = 4
# In a short table, an interval of y is a point if it is narrower than this in normal score.
_NARROW = 0.15


class Part(NamedTuple):
    """The cells of one kind."""

    positions: Integers | slice  # among all cells, in the order in which `tables` has them
    tables: Tabulation


class SampleTables:
    """The tables of some samples. The engine's value for a sample is minus its mean log cell.

    With `rough_rectangles`, a sample of many rectangles gets rules of a few nodes, whose error the
    caller must check. With `shared_intervals`, strips get the fast form even if few share an interval.
    `for_errors` says that standard errors will follow, whose tables can then serve the search too.
    """

    def __init__(
        self,
        observed: Observed,
        sizes: Sizes,
        *,
        rough_rectangles: bool = False,
        shared_intervals: bool = False,
        for_errors: bool = False,
    ) -> None:
        self._for_errors = for_errors
        self._may_be_own = observed.given and not shared_intervals
        self.observed = observed
        self.sizes = sizes
        cells = observed.cells
        self.n: Floats = run_sums(cells.weight, cells.sizes)
        # A gain of 1e-7 in the whole log-likelihood is worth a step, and less where steps are free.
        self.tolerance: Floats = np.where(self.n <= 200, 1e-12, 1e-7 / self.n)
        self.parts: list[Part] = []
        self.rectangles: Rectangles | None = None
        self._has_densities = np.zeros(len(self.n), bool)

        x = observed.x
        y = observed.y
        x_wide = _is_interval(x, cells.x)
        y_wide = _is_interval(y, cells.y)
        if (x_wide & ~y_wide).any():
            positions, own = _selected(cells, x_wide & ~y_wide)
            self.parts.append(Part(positions, self._strips(own, x, y, Role.PLAIN)))
        if (y_wide & ~x_wide).any():
            unsorted = np.flatnonzero(y_wide & ~x_wide)
            by_y = unsorted[np.lexsort((cells.y[unsorted], cells.sample_of(unsorted)))]
            own = cells.take(by_y)
            swapped = own._replace(x=own.y, y=own.x)
            self.parts.append(Part(by_y, self._strips(swapped, y, x, Role.SWAPPED)))
        if (~x_wide & ~y_wide).any():
            positions, own = _selected(cells, ~x_wide & ~y_wide)
            self.parts.append(Part(positions, Points(own, x, y, self.n, sizes)))
            self._has_densities = own.sizes > 0
        if (x_wide & y_wide).any():
            positions, own = _selected(cells, x_wide & y_wide)
            self.rectangles = Rectangles(own, x, y, self.n, sizes, rough_rectangles)
            self.parts.append(Part(positions, self.rectangles))

    def _strips(self, cells: Cells, x: Axis, y: Axis, role: Role) -> Tabulation:
        if self._may_be_own and len(cells.x) < _FEWEST_SHARING * len(cells.run_starts(cells.x)):
            return OwnIntervals(cells, x, y, self.n, self.sizes, role)
        return Strips(cells, x, y, self.n, self.sizes, role, self._for_errors)

    def exact(self, level: int = 0, samples: Flags | None = None) -> list[Page]:
        """The exact tables, with the rectangles of `samples` on rules of this level."""
        layouts = [
            tables.at_level(level, samples) if isinstance(tables, Rectangles) else tables.exact
            for _, tables in self.parts
        ]
        return [page for layout in layouts for page in layout.pages]

    def loglik_offsets(self) -> Floats:
        """What each sample's log-likelihood exceeds the sum of its log cells by.

        A cell that holds the probability of an interval is divided by the interval's width, unless
        that is the interval of an ordinal x.
        """
        cells = self.observed.cells
        x = self.observed.x
        y = self.observed.y
        ordinal_x = self.observed.ordinal_x
        if x.all_intervals and ordinal_x:
            return np.zeros(len(self.n))
        x_interval = x.interval[cells.x]
        # A point picks the 1 that is appended.
        x_width = 1 if ordinal_x else np.append(x.intervals.width, 1)[x_interval]
        y_width = np.append(y.intervals.width, 1)[y.interval[cells.y]]
        width = np.where(x_interval == POINT, y_width, x_width)
        return -run_sums(cells.weight * np.log(width), cells.sizes)

    def _for_short_tables(self) -> "SampleTables":
        """Rounded data have many narrow rectangles. As points, they join the Gauss rules."""
        y = self.observed.y
        wide = y.intervals.score_width > _NARROW
        if self.rectangles is None or wide.all():
            return self
        return SampleTables(self.observed._replace(y=y.only_intervals(wide)), self.sizes)

    def chunk(self) -> Chunk:
        """What the search needs."""
        rough = self._for_short_tables()
        panels = np.ones(len(self.n), int)
        for _, tables in self.parts:
            if isinstance(tables, Strips):
                panels = np.maximum(panels, tables.panels)
        # The stand-ins for a cloud of points are never accurate enough to have the last word.
        large = (panels > 1) & ~self._has_densities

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
            exact=self.exact(),
            short=short_pages,
            finer=finer,
            tolerance=self.tolerance,
            leeway=LEEWAY / panels,
            awkward=(self.n < SMALL_SAMPLE) | (self._categories() >= MANY_CATEGORIES),
            large=large,
        )

    def unshortened_chunk(self, gain: float) -> Chunk:
        """The same for tables that are short already. `gain` is the log-likelihood that is worth a step."""
        pages = self.exact()
        return Chunk(
            self.sizes,
            exact=pages,
            short=pages,
            finer=lambda: pages,
            tolerance=gain / self.n,
            leeway=np.full(len(self.n), LEEWAY),
            awkward=self.n < SMALL_SAMPLE,
            large=np.zeros(len(self.n), bool),
        )

    def _categories(self) -> Integers:
        """The intervals of x in each sample."""
        cells = self.observed.cells
        starts = cells.run_starts(cells.x)
        wide = starts[self.observed.x.interval[cells.x[starts]] != POINT]
        return np.bincount(cells.sample_of(wide), minlength=len(self.n))


def forms_of(observed: Observed) -> list[Form]:
    """The forms of tile that the tables are sure to have, so that their kernels can compile early."""
    x_wide = _is_interval(observed.x, observed.cells.x)
    y_wide = _is_interval(observed.y, observed.cells.y)
    # Given intervals may turn out to be each cell's own.
    fast = x_wide & y_wide if observed.given else x_wide | y_wide
    present = {Form.FAST: fast, Form.POINTS: ~x_wide & ~y_wide}
    return [form for form, cells in present.items() if cells.any()]


def _is_interval(axis: Axis, values: Integers) -> Flags:
    if axis.all_points or axis.all_intervals:
        return np.full(len(values), axis.all_intervals)
    return axis.interval[values] != POINT


def _selected(cells: Cells, chosen: Flags) -> tuple[Integers | slice, Cells]:
    if chosen.all():
        return slice(None), cells
    positions = np.flatnonzero(chosen)
    return positions, cells.take(positions)
