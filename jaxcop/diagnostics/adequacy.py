"""A bootstrap test of whether a copula is adequate for a mixed pair."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.diagnostics.bootstrap import Resampler
from jaxcop.diagnostics.conditional import ConditionalQQ, qq_of, require_single, spread_positions
from jaxcop.engine.cells import units_of_scores
from jaxcop.engine.objective import Objective
from jaxcop.families.copula import Copula, label
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.results.tabular import Tabular
from jaxcop.runtime.arrays import require_count
from jaxcop.runtime.devices import even_chunks, in_float64, parallel_map

LEVEL = 0.05
_BAND_KNOTS = 400
# A copula whose log-likelihood is this close to its family's maximum was fitted to the data.
_FITTED_WITHIN = 0.005


@dataclass(frozen=True, repr=False)
class Adequacy(Tabular):
    """The verdict. `to_frame()` has a row for each category, whose `adjusted_p_value` allows for
    looking at all of them."""

    copula: Copula
    statistic: float
    p_value: float
    replicates: int
    refitted: bool
    _pair: Pair
    _band: np.ndarray

    @property
    def adequate(self) -> bool:
        """Whether the copula is not rejected at the 5% level."""
        return self.p_value > LEVEL

    @cached_property
    def qq(self) -> ConditionalQQ:
        """`conditional_qq`, with columns `lower` and `upper`: a 95% band, simultaneous over all panels."""
        qq = qq_of(self._pair, self.copula)
        return replace(qq, _frame=qq.to_frame().assign(lower=self._band[0], upper=self._band[1]))

    def _heading(self) -> str:
        verdict = "not rejected" if self.adequate else "rejected"
        name = label(self.copula.family, self.copula.rotation)
        return f"{name} is {verdict} at the 5% level: p = {self.p_value:.3g} from {self.replicates} replicates"


def adequacy(
    x: Any,
    y: Any,
    copula: Copula,
    replicates: int = 499,
    seed: int = 0,
    *,
    weights: Any = None,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
) -> Adequacy:
    """Test whether P(V <= v | category) is uniform in every category, by a parametric bootstrap.

    The statistic is the sum of the categories' Anderson-Darling statistics. A copula that was
    fitted to these data is refitted to each replicate, and the test is of its family. Any other
    is tested as it stands.
    """
    require_single(copula, Copula)
    return adequacy_of(read_pair(x, y, weights, levels, merge).repeated(), copula, replicates, seed)


@in_float64
def misfit(pair: Pair, copula: Copula) -> float:
    """The statistic alone."""
    sampler = Resampler(pair, copula)
    return float(
        sampler.statistics(sampler.transforms(sampler.observed, copula.params[:, None])).sum()
    )


def _p_values(statistics: np.ndarray) -> np.ndarray:
    """For each entry, the share of its column that is at least as large."""
    ordered = np.sort(statistics, axis=0)
    smaller = [
        np.searchsorted(column, values - 1e-9)
        for column, values in zip(ordered.T, statistics.T, strict=True)
    ]
    return (len(statistics) - np.array(smaller).T) / len(statistics)


@in_float64
def adequacy_of(pair: Pair, copula: Copula, replicates: int, seed: int) -> Adequacy:
    require_count("replicates", replicates, 19)
    sampler, given = Resampler(pair, copula), np.asarray(copula.params, float)[:, None]
    value = Objective(sampler.cells(sampler.observed))(
        copula.definition, np.array([0]), np.array([copula.rotation]), given
    ).value
    refitted = bool(
        len(given) and pair.n * (value - sampler.refit(sampler.observed).value)[0] < _FITTED_WITHIN
    )
    knots = np.concatenate(
        [
            start + spread_positions(count, _BAND_KNOTS)
            for start, count in zip(sampler.bounds, pair.counts, strict=False)
        ]
    )
    seeds = np.random.SeedSequence(seed).spawn(replicates)

    def run(part: slice) -> tuple[np.ndarray, np.ndarray]:
        positions = sampler.simulate(seeds[part])
        params = sampler.refit(positions).params if refitted else np.tile(given, len(positions))
        transforms = sampler.transforms(positions, params)
        return sampler.statistics(transforms), transforms[:, knots]

    parts = parallel_map(
        run, even_chunks(replicates, max(1, 2**18 // (pair.n + 256 * len(pair.levels))), 32)
    )
    observed = sampler.statistics(sampler.transforms(sampler.observed, given))
    statistics = np.vstack([observed, *(part[0] for part in parts)])
    if not np.isfinite(statistics).all():
        raise ValueError(f"the conditional laws of {copula} are not finite on these data")
    by_category = _p_values(statistics)
    frame = pd.DataFrame(
        {
            "level": pair.levels,
            "n": pair.counts,
            "statistic": observed[0],
            "p_value": by_category[0],
            "adjusted_p_value": (by_category.min(1, keepdims=True) <= by_category[0]).mean(0),
        }
    )
    band = _band(sampler, given, knots, np.vstack([part[1] for part in parts]))
    p_value = float(_p_values(statistics.sum(1, keepdims=True))[0, 0])
    return Adequacy(frame, copula, float(observed.sum()), p_value, replicates, refitted, pair, band)


def _band(
    sampler: Resampler, params: np.ndarray, knots: np.ndarray, transforms: np.ndarray
) -> np.ndarray:
    """(2, n) on the scale of y. It holds 95% of the replicates whole, in studentised distance on
    the arcsine scale, where order statistics are nearly symmetric."""
    angles = np.arcsin(np.sqrt(np.clip(transforms, 0, 1)))
    centre, spread = angles.mean(0), angles.std(0) + 1e-9
    reach = np.quantile((np.abs(angles - centre) / spread).max(1), 1 - LEVEL, method="higher")
    limits = np.sin(np.clip([centre - reach * spread, centre + reach * spread], 0, np.pi / 2)) ** 2
    limits = np.array([np.interp(np.arange(sampler.pair.n), knots, limit) for limit in limits])
    parts = np.split(limits, sampler.bounds[1:-1], axis=1)
    scores = np.hstack(
        [
            np.interp(part, cdf, sampler.edges)
            for part, cdf in zip(parts, sampler.conditional_cdfs(params)[0], strict=True)
        ]
    )
    return sampler.pair.y_quantile(np.exp(units_of_scores(scores.ravel())[0])).reshape(2, -1)
