"""The one objective: minus the weighted sum of log cells, with its gradient and Fisher information.

Tables of any shape are cut into tiles of 16 cells and kept on the device in pages. A family
therefore compiles one kernel, which serves every model, sample, rotation and batch size.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcop.engine.cells import Cells
from jaxcop.engine.tiles import CELL_BLOCKS, TILE, call_shape, tile_kernel
from jaxcop.families.base import Family
from jaxcop.numerics.ragged import offsets, ranges, run_starts
from jaxcop.runtime import devices as runtime

PAGE_TILES = 8192


@functools.cache
def _symmetric(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its upper triangle, row by row."""
    index, (row, column) = np.zeros((size, size), int), np.triu_indices(size)
    index[row, column] = index[column, row] = np.arange(len(row))
    return index


class Evaluation(NamedTuple):
    """Lanes last."""

    value: np.ndarray
    gradient: np.ndarray
    fisher: np.ndarray
    underflow: np.ndarray  # the weight of cells whose probability is below the range of a float


class Objective:
    """The objective on some tables. A lane is a table with a rotation and parameters."""

    def __init__(self, cells: Cells, dtype: Any = None) -> None:
        self.cells, self.dtype, self.devices = (
            cells,
            np.dtype(dtype or runtime.settings().precision),
            runtime.devices(),
        )
        self._blocks, self._width = call_shape(self.devices[0])
        group_tiles = -(-cells.group_sizes // TILE)
        group = np.repeat(np.arange(len(group_tiles)), group_tiles)
        bounds = offsets(cells.group_sizes)
        first = bounds[group] + TILE * ranges(np.zeros_like(group_tiles), group_tiles)
        slot, last = first[:, None] + np.arange(TILE), bounds[group + 1, None] - 1
        # Spare slots repeat the group's last cell, with no weight.
        self._real, slot = slot <= last, np.minimum(slot, last)
        tile_bounds = offsets(group_tiles)[offsets(cells.table_sizes)]
        self._first_tiles, self._tile_counts = tile_bounds[:-1], np.diff(tile_bounds)
        # Every table, and so every page, is a whole number of the longest runs.
        common = int(np.gcd.reduce(self._tile_counts))
        self._longest_run = max(run for run in range(1, 65) if common % run == 0)
        self._page_tiles = PAGE_TILES - PAGE_TILES % self._longest_run
        fields = (
            tuple(field[slot] for field in cells.v),
            cells.weight[slot] * self._real,
            cells.interval.T[group],
        )

        def page(start: int, field: np.ndarray) -> np.ndarray:
            part = field[start : start + self._page_tiles]
            padded = np.zeros((PAGE_TILES, field.shape[1]), self.dtype)
            padded[: len(part)] = part
            return padded

        self._pages = [
            runtime.replicate(jax.tree.map(lambda field, s=start: page(s, field), fields))
            for start in range(0, len(group), self._page_tiles)
        ]

    def _call(
        self, family: Family, page: int, jobs: np.ndarray, run: int, by_cell: bool
    ) -> list[np.ndarray]:
        """One output of `tile_kernel`, (rows, jobs), from each device that had a share of the jobs."""
        spread, width = len(self.devices), self._width
        used = -(-jobs.shape[1] // (spread * width))
        shares = [jobs[:, device * used * width :][:, : used * width] for device in range(spread)]
        work = np.empty((spread, len(jobs), self._blocks * width), self.dtype)
        for own, share in zip(work[..., : used * width], shares, strict=True):
            own[:, : share.shape[1]], own[:, share.shape[1] :] = share, jobs[:, :1]
        kernel = runtime.sharded(tile_kernel, (family, width), self.devices, fuse=True)
        plan = np.array([[used, run]] * spread, np.int32)
        result = np.asarray(kernel(self._pages[page], (work, plan))[by_cell])
        parts = list(result.reshape(spread, -1, *result.shape[1:]))
        if by_cell:
            parts = [np.moveaxis(part[:used], 0, 2).reshape(-1, used * width) for part in parts]
        return [part[:, : share.shape[1]] for part, share in zip(parts, shares, strict=True)]

    def _run(
        self, family: Family, jobs: np.ndarray, run: int = 1, by_cell: bool = False
    ) -> np.ndarray:
        """The output for every job, where tiles are numbered through all the pages."""
        blocks = min(self._blocks, CELL_BLOCKS) if by_cell else self._blocks
        step = len(self.devices) * blocks * self._width

        def on_page(page: int, jobs: np.ndarray) -> list[np.ndarray]:
            calls = (jobs[:, start : start + step] for start in range(0, jobs.shape[1], step))
            return [part for call in calls for part in self._call(family, page, call, run, by_cell)]

        if len(self._pages) == 1:
            return np.concatenate(on_page(0, jobs), axis=1, dtype=np.float64)
        page, jobs[0] = np.divmod(jobs[0].astype(np.int32), self._page_tiles)
        order = np.argsort(page, kind="stable")
        groups = np.split(order, run_starts(page[order])[1:])
        parts = [part for group in groups for part in on_page(page[group[0]], jobs[:, group])]
        place = np.argsort(order, kind="stable")
        return np.concatenate(parts, axis=1, dtype=np.float64).take(place, axis=1)

    def _jobs(
        self, table: np.ndarray, rotation: np.ndarray, params: np.ndarray, run: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lanes cut into jobs of `run` tiles, and how many each lane has."""
        jobs = np.vstack([self._first_tiles[table], rotation, params], dtype=float)
        counts = self._tile_counts[table] // run
        if counts.max() > 1:
            jobs = np.repeat(jobs, counts, axis=1)
            jobs[0] += run * ranges(np.zeros_like(counts), counts)
        return jobs, counts

    def __call__(
        self, family: Family, table: np.ndarray, rotation: np.ndarray, params: np.ndarray
    ) -> Evaluation:
        """`params` has shape (p, lanes). Lanes that float32 cannot serve are evaluated in float64."""
        if self.dtype == np.float64:
            return self._evaluate(family, table, rotation, params)
        precise = np.zeros(len(table), bool)
        for parameter, values in zip(family.parameters, params, strict=True):
            precise |= parameter.needs_float64(values)
        parts = [
            (self._in_float64 if kind else self)._evaluate(
                family, table[own], rotation[own], params[:, own]
            )
            for kind in (False, True)
            if (own := precise == kind).any()
        ]
        place = np.argsort(np.argsort(precise, kind="stable"))
        return Evaluation(
            *(np.concatenate(field, axis=-1)[..., place] for field in zip(*parts, strict=True))
        )

    @functools.cached_property
    def _in_float64(self) -> "Objective":
        return Objective(self.cells, np.float64)

    def _evaluate(
        self, family: Family, table: np.ndarray, rotation: np.ndarray, params: np.ndarray
    ) -> Evaluation:
        # Runs leave the host less to do, but a few lanes fill a block only as single tiles.
        run = self._longest_run if len(table) >= self._width else 1
        jobs, counts = self._jobs(table, rotation, params, run)
        sums = self._run(family, jobs, run)
        if sums.shape[1] > len(table):
            sums = np.add.reduceat(sums, offsets(counts)[:-1], axis=1)
        size = len(params)
        return Evaluation(sums[1], sums[2 : 2 + size], sums[2 + size + _symmetric(size)], sums[0])

    def by_cell(
        self, family: Family, table: np.ndarray, rotation: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        """`cell_scores` for the cells of each lane in turn: (1 + p, cells)."""
        jobs, _ = self._jobs(table, rotation, params, 1)
        tiles = jobs[0].astype(int)
        values = self._run(family, jobs, by_cell=True)
        return values.reshape(len(params) + 1, TILE, -1).transpose(0, 2, 1)[:, self._real[tiles]]
