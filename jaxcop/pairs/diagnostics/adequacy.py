"""A bootstrap test of whether a copula is adequate for a pair."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula, label
from jaxcop.copulas.scores import normal_cdf
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.values import Column
from jaxcop.engine import FEW_PROBLEMS
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.diagnostics.bootstrap import GRID, Parameters, Resampler, refitted_to
from jaxcop.pairs.diagnostics.categories import in_categories
from jaxcop.pairs.diagnostics.conditional import (
    ConditionalQQ,
    qq_of,
    require_single,
    spread_positions,
)
from jaxcop.pairs.diagnostics.distance import (
    Distance,
    distance_of,
    grade,
    grades_within,
    size_sentence,
)
from jaxcop.pairs.diagnostics.prediction import log_terms
from jaxcop.pairs.diagnostics.survey_test import departures_of
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import MIXED, Kinds, Pair, Reading, Ties, read_pair
from jaxcop.pairs.spline.basis import MOST_LEVELS_APART
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.results import Tabular
from jaxcop.runtime.devices import in_float64, widened
from jaxcop.runtime.haste import hasty_if, is_small
from jaxcop.runtime.limits import require_count
from jaxcop.runtime.progress import Progress, Tally, tally
from jaxcop.runtime.threads import even_chunks, map_chunks

LEVEL = 0.05
# The band is found at this many rows of a category at most, and interpolated between them.
_BAND_KNOTS = 400
# The rows and grid nodes that the replicates of one chunk may hold.
_MOST_NODES = 2**18
# A copula whose log-likelihood is this close to its family's maximum was fitted to the data.
_FITTED_WITHIN = 0.005

# A test is short enough for hasty kernels up to this many rows in all. A replicate has a fixed cost too.
_MOST_HASTY_ROWS = 1_000_000
_LEAST_ROWS = 500


@dataclass(frozen=True, repr=False)
class Adequacy(Tabular):
    """The result of `adequacy`: a test of a copula, and the size of its misfit.

    `to_frame()` has a row for each category, with its `level`, `n`, `statistic` and `p_value`.
    `adjusted_p_value` allows for looking at all of them.

    Attributes:
        copula: The copula that was tested.
        statistic: The sum of the categories' Anderson-Darling statistics.
        p_value: Its bootstrap p-value, which is at least 1 / (replicates + 1).
        replicates: The number of bootstrap samples.
        refitted: Whether the copula was refitted to each, so that the test is of its family.
        notes: Sentences that bear on how to read the verdict.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> verdict = jc.fit(x, y, "gaussian").adequacy(replicates=99)
        >>> verdict.adequate, verdict.kl_verdict
        (False, 'poor')
    """

    copula: Copula
    statistic: float
    p_value: float
    replicates: int
    refitted: bool
    notes: list[str]
    _pair: Pair
    _band: dict[str, Floats]  # the lower and the upper limit of each row of the Q-Q table

    @property
    def adequate(self) -> bool:
        """Whether the copula is not rejected at the 5% level."""
        return self.p_value > LEVEL

    @cached_property
    def _distance(self) -> Distance:
        return distance_of(self._pair, self.copula, self.refitted)

    @property
    def kl(self) -> float:
        """An estimate of the KL divergence from the truth to the family, or to a copula not fitted here."""
        return self._distance.kl

    @property
    def kl_interval(self) -> tuple[float, float]:
        """A 95% interval for `kl`."""
        return self._distance.lower, self._distance.upper

    @property
    def kl_verdict(self) -> str:
        """The paper's grade: "good" if `kl` is under 0.003, "poor" over 0.01, and else "borderline"."""
        return grade(self.kl)

    @property
    def spline(self) -> SplineCopula:
        """The spline copula of the pair, against which `kl` is measured."""
        return self._distance.spline

    @property
    def kl_summary(self) -> str:
        """`kl` in a sentence, with all that its interval allows."""
        sentence = size_sentence(self.kl, *self.kl_interval)
        if self.adequate and "good" not in grades_within(*self.kl_interval):
            sentence += " The test did not find this misfit, but it can miss one."
        if self.kl_may_be_low:
            sentence += (
                " With so many levels, a misfit that jumps from one to the next is not counted."
            )
        return sentence

    @property
    def kl_may_be_low(self) -> bool:
        """Whether x has more levels than the spline can tell apart, so that `kl` is a lower bound."""
        return len(self._pair.x.levels) > MOST_LEVELS_APART

    @cached_property
    def qq(self) -> ConditionalQQ:
        """`conditional_qq`, with columns `lower` and `upper`: a 95% band, simultaneous over all panels."""
        qq = qq_of(self._pair, self.copula)
        return replace(qq, _frame=qq.to_frame().assign(**self._band))

    def _heading(self) -> str:
        verdict = "not rejected" if self.adequate else "rejected"
        name = label(self.copula.family, self.copula.rotation)
        evidence = f"p = {self.p_value:.3g} from {self.replicates} replicates"
        return "\n".join(
            [f"{name} is {verdict} at the 5% level: {evidence}", self.kl_summary, *self.notes]
        )


def require_replicates(replicates: int) -> None:
    """With fewer than 19, no p-value could reach 5%."""
    require_count("replicates", replicates, 19)


def adequacy(
    x: Column,
    y: Column,
    copula: Copula,
    replicates: int = 499,
    seed: int = 0,
    *,
    weights: Column | None = None,
    kinds: Kinds = MIXED,
    ties: Ties = "auto",
    sampling_weights: Column | None = None,
    strata: Column | None = None,
    clusters: Column | None = None,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
    progress: Progress = False,
) -> Adequacy:
    """Test whether a copula fits a pair of columns, and estimate how large any misfit is.

    If the copula is right, P(V <= v | category) is uniform in every category. The statistic is the
    sum of the categories' Anderson-Darling statistics, and a parametric bootstrap gives its p-value.
    A continuous x is cut into five categories. `FitResult.adequacy` does the same for a fit at hand.

    Args:
        x: The first column.
        y: The second.
        copula: One that was fitted to these data is refitted to each replicate, and the test is of its
            family. Any other is tested as it stands.
        replicates: The number of bootstrap samples.
        seed: Their seed.
        weights: As in `fit`. Like the options below, it should be the same as in the fit.
        kinds: As in `fit`.
        ties: As in `fit`.
        sampling_weights: As in `fit`. With these, strata or clusters, a replicate puts random signs on
            the clusters, and draws nothing from the copula.
        strata: As in `fit`.
        clusters: As in `fit`.
        levels: As in `fit`.
        merge: As in `fit`.
        y_levels: As in `fit`.
        y_merge: As in `fit`.
        progress: True for a bar, or a function that is called with the number of replicates done.

    Returns:
        The p-value, the estimated KL divergence, and a Q-Q table with a band.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> verdict = jc.adequacy(x, y, jc.fit(x, y, "gaussian").best, replicates=99)
        >>> verdict.p_value, round(verdict.kl, 3)
        (0.01, 0.026)
    """
    if isinstance(copula, SplineCopula):
        raise ValueError("the spline is what a family is judged against, and is not itself tested")
    require_single(copula, Copula)
    reading = Reading(
        kinds=kinds, ties=ties, levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    pair = read_pair(x, y, reading, weights, sampling_weights, strata, clusters)
    return adequacy_of(pair.repeated(), copula, replicates, seed, progress)


def _given_params(copula: Copula) -> Parameters:
    return np.asarray(copula.params, float)[None]


def _observed_statistics(sampler: Resampler, params: Parameters) -> Floats:
    """The statistic of each category, for the pair itself."""
    transforms = sampler.transforms(sampler.own_positions, params)
    return sampler.statistics(transforms)[0]


@in_float64
def misfit(pair: Pair, copula: Copula) -> float:
    """The statistic alone."""
    with hasty_if(is_small(rows=pair.n, costly=copula.definition.costly)):
        sampler = Resampler(pair, observe_pair(pair).cells, copula)
        return float(_observed_statistics(sampler, _given_params(copula)).sum())


def _p_values(statistics: Float[np.ndarray, "samples columns"]) -> Floats:
    """For each entry, the share of its column that is at least as large."""
    smaller = [np.searchsorted(np.sort(column), column - 1e-9) for column in statistics.T]
    return (len(statistics) - np.array(smaller).T) / len(statistics)


def _own_refit(cells: Cells, copula: Copula) -> Parameters | None:
    """The family's best parameters for the pair, if the copula is as good and so was fitted to it."""
    if not copula.params.size:
        return None
    refit = refitted_to(cells, copula)
    shortfall = -refit.value.item() - cells.weight @ log_terms(copula, cells)
    return refit.params if shortfall < _FITTED_WITHIN else None


def _is_saturated(cells: Cells, copula: Copula) -> bool:
    """Whether the pair is a table of counts that the copula has enough parameters to match, and does."""
    if copula.params.size < cells.degrees_of_freedom().item():
        return False
    perfect = np.log(cells.weight / np.bincount(cells.y, cells.weight)[cells.y])
    return bool(cells.weight @ (perfect - log_terms(copula, cells)) < _FITTED_WITHIN)


def _notes(cells: Cells, copula: Copula, refitted: bool, saturated: bool) -> list[str]:
    if saturated:
        return ["The family can match any such table of counts, so the test has no power."]
    if refitted and cells.separated().item():
        return ["Perfect dependence fits these data exactly, so the test has little power."]
    if copula.params.size and not refitted:
        return [
            "The copula is not its family's fit to these data with these kinds and ties, "
            "so it is tested as it stands."
        ]
    return []


def _replicates(
    sampler: Resampler,
    count: int,
    seed: int,
    refit: Parameters | None,
    knots: Integers,
    done: Tally,
) -> list[Floats]:
    """The statistics of each replicate's categories, and its transforms at the knots.

    The replicates are refitted if the pair was, to the parameters `refit`.
    """
    seeds = np.random.SeedSequence(seed).spawn(count)

    def run(part: slice) -> tuple[Floats, Floats]:
        positions = sampler.simulate(seeds[part])
        if refit is not None:
            # On a GPU two fits of one sample differ by rounding, which would break their tie.
            params = sampler.refit(positions).params
            params = np.where(sampler.equals_pair(positions)[:, None], refit, params)
        else:
            params = np.repeat(_given_params(sampler.copula), len(positions), axis=0)
        transforms = sampler.transforms(positions, params)
        return sampler.statistics(transforms), transforms[:, knots]

    nodes = sampler.pair.n + GRID * len(sampler.categories.x.levels)
    largest = min(max(1, widened(_MOST_NODES) // nodes), widened(FEW_PROBLEMS))
    parts = map_chunks(
        done.counting(run, lambda part: part.stop - part.start),
        even_chunks(count, largest, smallest=32),
    )
    return list(map(np.vstack, zip(*parts, strict=True)))


@in_float64
def adequacy_of(
    pair: Pair, copula: Copula, replicates: int, seed: int, progress: Progress = False
) -> Adequacy:
    """`adequacy` for a checked pair without repeats."""
    require_replicates(replicates)
    short = replicates * max(pair.n, _LEAST_ROWS) <= _MOST_HASTY_ROWS
    with hasty_if(short and is_small(rows=pair.n, costly=copula.definition.costly)):
        cells = observe_pair(pair).cells
        with tally(progress, replicates, "replicates") as done:
            refit = _own_refit(cells, copula)
            if pair.is_survey:
                departures = departures_of(pair, copula, refit is not None, replicates, seed, done)
                statistics, band = departures.statistics(), departures.band(pair, LEVEL)
            else:
                sampler = Resampler(pair, cells, copula)
                statistics, band = _by_draws(sampler, refit, replicates, seed, done)
        return _verdict(pair, cells, copula, refit is not None, statistics, band)


def _by_draws(
    sampler: Resampler, refit: Parameters | None, replicates: int, seed: int, done: Tally
) -> tuple[Floats, dict[str, Floats]]:
    """The statistics of each category, in the pair and then in each replicate; and the band."""
    runs = zip(sampler.bounds[:-1], sampler.categories.counts, strict=True)
    knots = np.concatenate([start + spread_positions(count, _BAND_KNOTS) for start, count in runs])
    simulated, transforms = _replicates(sampler, replicates, seed, refit, knots, done)
    # A replicate that equals the pair must tie with it, so both are scored at their refits.
    params = _given_params(sampler.copula) if refit is None else refit
    observed = _observed_statistics(sampler, params)
    return np.vstack([observed, simulated]), _band(sampler, knots, transforms)


def _verdict(
    pair: Pair,
    cells: Cells,
    copula: Copula,
    refitted: bool,
    statistics: Floats,
    band: dict[str, Floats],
) -> Adequacy:
    observed, replicates = statistics[0], len(statistics) - 1
    if not np.isfinite(statistics).all():
        raise ValueError(f"the conditional laws of {copula} are not finite on these data")
    saturated = refitted and _is_saturated(cells, copula)
    if saturated:
        # The statistics would differ by rounding alone.
        statistics[:] = observed

    by_category = _p_values(statistics)
    least = by_category.min(axis=1, keepdims=True)
    categories = in_categories(pair)
    frame = pd.DataFrame(
        {
            "level": categories.x.levels,
            "n": categories.counts,
            "statistic": observed,
            "p_value": by_category[0],
            "adjusted_p_value": (least <= by_category[0]).mean(axis=0),
        }
    )
    p_value = float(_p_values(statistics.sum(axis=1, keepdims=True))[0, 0])
    notes = _notes(cells, copula, refitted, saturated)
    return Adequacy(
        frame, copula, float(observed.sum()), p_value, replicates, refitted, notes, pair, band
    )


def _band(sampler: Resampler, knots: Integers, transforms: Floats) -> dict[str, Floats]:
    """The band that holds 95% of the replicates whole.

    Distance is studentised on the arcsine scale, where order statistics are nearly symmetric.
    """
    angles = np.arcsin(np.sqrt(np.clip(transforms, 0, 1)))
    centre = angles.mean(axis=0)
    spread = angles.std(axis=0) + 1e-9
    distances = (np.abs(angles - centre) / spread).max(axis=1)
    reach = np.quantile(distances, 1 - LEVEL, method="higher")
    (cdfs,) = sampler.conditional_cdfs(_given_params(sampler.copula))

    _, y = Margin.of_pair(sampler.pair)

    def on_scale_of_y(limit: Floats, slack: float) -> Floats:
        at_knots = np.sin(np.clip(limit, 0, np.pi / 2)) ** 2
        by_row = np.interp(np.arange(sampler.pair.n), knots, at_knots)
        parts = np.split(by_row, sampler.bounds[1:-1])
        scores = np.concatenate(
            [np.interp(part, cdf, sampler.edges) for part, cdf in zip(parts, cdfs, strict=True)]
        )
        return y.quantile(normal_cdf(scores) + slack)

    # Where all rows are of one category the band has no width, and interpolation would put rows outside it.
    half_rank = 0.5 / (sampler.pair.n + 1)
    return {
        "lower": on_scale_of_y(centre - reach * spread, -half_rank),
        "upper": on_scale_of_y(centre + reach * spread, half_rank),
    }
