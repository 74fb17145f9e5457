"""The global search: many starts on short tables, then the best few finished on the exact ones."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop.engine.cells import Cells
from jaxcop.engine.descent import AT_BOUND, Fits, descend
from jaxcop.engine.objective import Objective
from jaxcop.families.base import Family, Params, Use
from jaxcop.families.registry import ROTATIONS, Choice, get_family
from jaxcop.numerics.ragged import offsets, run_starts
from jaxcop.runtime.cache import block_kernel
from jaxcop.runtime.devices import parallel_map

GAUSSIAN = get_family("gaussian")
# Optima of a short table within this of the best are all finished. A short table that is off by
# a quarter of it is not trusted, and the starts are run again on a finer one.
_MARGIN = 1e-2
_FINER = 6
# Below this polyserial correlation, rotations of either sign can win.
WEAK = 0.25
# A table is awkward if it is a small sample, has this many categories or one this rare, or has a
# tau outside this range. Those are where descents from grids of starts find rival optima.
_MANY, _RARE, _ORDINARY_TAU = 4, 0.02, (0.3, 0.75)
# Descents that come this near in the search coordinates share an optimum.
_BASIN = 0.2
_START_BLOCK = 512


@cache
def _uses(family: Family) -> tuple[Use, ...]:
    """The use of each of the family's starts, found by tracing them."""
    uses: list[Use] = []

    def record(tau: jax.Array) -> None:
        fits = {name: (tau,) * len(get_family(name).parameters) for name in family.contains}
        uses.extend(start.use for start in family.starts(tau, fits))

    if family.parameters:
        jax.eval_shape(record, 0.5)
    return tuple(uses)


def _used_as(family: Family, *uses: Use) -> np.ndarray:
    """Which of the family's starts have one of these uses."""
    return np.array([use in uses for use in _uses(family)], bool)


def _start_block(family: Family, tau: jax.Array, fits: Mapping[str, Params]) -> jax.Array:
    starts = family.starts(tau, fits)
    return jnp.array([[jnp.broadcast_to(x, tau.shape) for x in start.params] for start in starts])


def start_values(family: Family, tau: np.ndarray, fits: Mapping[str, np.ndarray]) -> np.ndarray:
    """The starts on the host, (starts, p, values of tau). Blocks of one size compile once."""
    blocks = []
    with jax.core.eval_context(), jax.enable_x64(True):
        for first in range(0, len(tau), _START_BLOCK):
            rows = np.minimum(first + np.arange(_START_BLOCK), len(tau) - 1)
            inner = {name: tuple(params[:, rows]) for name, params in fits.items()}
            blocks.append(np.asarray(block_kernel(_start_block, family)(tau[rows], inner)))
    return np.concatenate(blocks, axis=-1)[..., : len(tau)]


def slowest_first(families: Iterable[Family]) -> list[Family]:
    """An order that lets threads end together: parameters, special functions, then starts, cost most."""
    return sorted(
        families,
        key=lambda family: (
            -len(family.parameters),
            family.positive_only,
            -_used_as(family, Use.AWKWARD, Use.AWKWARD_STRONG).sum(),
        ),
    )


def _first_impression(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The moment estimate of each table's polyserial correlation, and its least category's share."""
    groups, tables = (offsets(sizes)[:-1] for sizes in (cells.group_sizes, cells.table_sizes))
    share, moment = (np.add.reduceat(cells.weight * x, groups) for x in (1, cells.v[2]))
    lower, upper = np.exp(-(cells.interval[[2, 5]] ** 2) / 2) * (1 - cells.interval[6:])
    latent = (lower - upper) / np.sqrt(2 * np.pi) / np.maximum(share, 1e-200)
    covariance, variance = (np.add.reduceat(latent * x, tables) for x in (moment, latent * share))
    rho = np.clip(covariance / (variance + 1e-200), -0.99, 0.99)
    return rho, np.minimum.reduceat(share, tables)


def _ranking(fits: Fits, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order by table, rotation and value, and where each candidate's lanes start in it.

    A lane that ended on a bound wins a tie, since the others were still creeping toward it.
    """
    merit = fits.value - 3 * tolerance[fits.table] * (fits.status == AT_BOUND)
    order = np.lexsort((merit, fits.rotation, fits.table))
    return order, run_starts(fits.table[order], fits.rotation[order])


class Search:
    """Fits families to a batch of tables. `tolerance` is the gain worth a step on each, and `small`
    marks samples whose single rows can make an optimum."""

    def __init__(
        self, cells: Cells, tolerance: np.ndarray, optimizer: Any = None, small: Any = False
    ) -> None:
        self.tolerance, self.optimizer = tolerance, optimizer
        self.panels = np.clip(cells.cell_counts // cells.table_sizes // 1500, 1, 8)
        self._margin = _MARGIN / self.panels
        self.exact, self.short = Objective(cells), Objective(cells.compressed(self.panels))
        self.found: dict[Family, Fits] = {}
        self._optima: dict[Family, Fits] = {}
        first = np.zeros((len(tolerance), len(ROTATIONS)), bool)
        first[:, 0] = True
        self.rho, rarest = _first_impression(cells)
        self._awkward = small | (cells.table_sizes >= _MANY) | (rarest < _RARE)
        self._extend(GAUSSIAN, first)
        self.rho = self.found[GAUSSIAN].params[0]

    def rotations(self, choice: Choice, doubt: Any = WEAK) -> np.ndarray:
        """(tables, 4): which rotations to fit. The sign is in doubt where |rho| < doubt."""
        wanted = np.tile(np.isin(ROTATIONS, list(choice.rotations)), (len(self.rho), 1))
        if choice.by_sign:
            suited = np.stack([self.rho > -doubt, self.rho < doubt] * 2, axis=1) | (
                not choice.family.positive_only
            )
            wanted |= suited & np.isin(ROTATIONS, choice.family.rotations)
        return wanted

    def run(self, wanted: Mapping[Family, np.ndarray]) -> dict[Family, Fits]:
        """Fit each family at the (table, rotation) pairs that its mask holds."""
        needed = {family: mask.copy() for family, mask in wanted.items()}
        for family, mask in wanted.items():
            for inner in map(get_family, family.contains):
                inner_mask = needed.setdefault(inner, np.zeros_like(mask))
                if inner.positive_only:
                    inner_mask |= mask
                else:
                    inner_mask[:, 0] |= mask.any(1)
        for nested in (False, True):
            wave = slowest_first(family for family in needed if bool(family.contains) == nested)
            parallel_map(lambda family: self._extend(family, needed[family]), wave, uneven=True)
        return {
            family: self._lookup(family, *np.nonzero(mask))
            for family, mask in wanted.items()
            if mask.any()
        }

    def run_choices(self, choices: Sequence[Choice], doubt: Any = WEAK) -> dict[Family, Fits]:
        return self.run({choice.family: self.rotations(choice, doubt) for choice in choices})

    def runners_up(self, family: Family) -> Fits:
        """The other local optima that were near enough to a candidate's best to be finished."""
        optima = self._optima[family]
        best = self._lookup(family, optima.table, optima.rotation // 90)
        return optima.take(optima.value > best.value + 10 * self.tolerance[optima.table])

    def _lookup(self, family: Family, table: np.ndarray, turns: np.ndarray) -> Fits:
        fits = self.found[family]
        return fits.take(np.searchsorted(fits.candidate, 4 * table + turns))

    def _extend(self, family: Family, mask: np.ndarray) -> None:
        known, missing = self._optima.get(family), mask.copy()
        if known is not None:
            missing[known.table, known.rotation // 90] = False
        table, turns = np.nonzero(missing)
        if len(table):
            fits = self._fit(family, table, turns)
            self._optima[family] = fits if known is None else known.join(fits)
            order, first = _ranking(self._optima[family], self.tolerance)
            self.found[family] = self._optima[family].take(order[first])

    def _starts(
        self, family: Family, table: np.ndarray, turns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The starts, (p, candidates, starts), and the basin of each, as `minimize_lanes` takes them."""
        tau = 2 / np.pi * np.arcsin(self.rho[table]) * np.where(turns % 2, -1, 1)
        strength = tau if family.positive_only else np.abs(tau)
        ordinary = (
            ~self._awkward[table] & (strength > _ORDINARY_TAU[0]) & (strength < _ORDINARY_TAU[1])
        )
        tau = np.clip(tau, 0.01 if family.positive_only else -0.97, 0.97)
        inner = {
            name: self._lookup(
                get_family(name), table, turns * get_family(name).positive_only
            ).params
            for name in family.contains
        }
        starts = start_values(family, tau, inner)
        basins = np.full((len(table), len(starts)), _BASIN)
        basins[np.ix_(ordinary, _used_as(family, Use.AWKWARD, Use.AWKWARD_STRONG))] = np.nan
        basins[np.ix_(strength <= _ORDINARY_TAU[0], _used_as(family, Use.AWKWARD_STRONG))] = np.nan
        return starts.transpose(1, 2, 0), basins

    def _fit(self, family: Family, table: np.ndarray, turns: np.ndarray) -> Fits:
        if not family.parameters:
            return self._finish(family, table, 90 * turns, np.zeros((0, len(table))))
        starts, basins = self._starts(family, table, turns)
        optima, gap = self._explore(family, self.short, table, 90 * turns, starts, basins)
        doubtful = np.flatnonzero(gap > self._margin[table] / 4)
        if len(doubtful) and starts.shape[2] > 1:
            basins = np.full_like(basins[doubtful], _BASIN)
            again, _ = self._explore(
                family,
                self._finer,
                table[doubtful],
                90 * turns[doubtful],
                starts[:, doubtful],
                basins,
            )
            optima = optima.join(again)
        return optima

    @cached_property
    def _finer(self) -> Objective:
        return Objective(self.exact.cells.compressed(_FINER * self.panels))

    def _explore(
        self,
        family: Family,
        short: Objective,
        table: np.ndarray,
        rotation: np.ndarray,
        starts: np.ndarray,
        basins: np.ndarray,
    ) -> tuple[Fits, np.ndarray]:
        """Exact local optima, and how far each candidate's best is from that of the short table."""
        size, _, count = starts.shape
        lanes = np.repeat(table, count), np.repeat(rotation, count), starts.reshape(size, -1)
        anchor = _used_as(family, Use.ANCHOR)
        # Steps are cheap here, and a tight optimum lets the exact table accept its first evaluation.
        tolerance = self.tolerance[table, None] / 3 + np.where(anchor, np.inf, 0)
        rough = descend(family, short, *lanes, tolerance.ravel(), self.optimizer, basins)
        order, first = _ranking(rough, self.tolerance)
        rough = rough.take(order)
        with np.errstate(invalid="ignore"):
            keep = np.abs(np.diff(rough.value, prepend=np.inf)) > 10 * self.tolerance[rough.table]
            keep &= rough.value < np.repeat(rough.value[first] + self._margin[table], count)
            keep &= ~anchor[order % count]
            keep[first] = True
            kept = rough.take(keep)
            optima = self._finish(family, kept.table, kept.rotation, kept.params)
            least = np.fmin.reduceat(optima.value, run_starts(optima.candidate))
            return optima, np.abs(least - rough.value[first])

    def _finish(
        self, family: Family, table: np.ndarray, rotation: np.ndarray, start: np.ndarray
    ) -> Fits:
        return descend(
            family, self.exact, table, rotation, start, self.tolerance[table], self.optimizer
        )
