"""How well a vine predicts rows that it was not fitted to, beside the response's margin alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import ignoring_cautions, warn
from jaxcop.data.files.frames import TableLike, as_rows
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.new_rows import NewRows, column_for
from jaxcop.runtime.draws import Seed, generator_of
from jaxcop.runtime.limits import require_count
from jaxcop.runtime.progress import Progress, tally
from jaxcop.vines.predictor import Predictor
from jaxcop.vines.sample import Weights
from jaxcop.vines.structure import Link

if TYPE_CHECKING:
    from jaxcop.api.vine import Vine

_QUANTILES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
# The quantiles of the margin, below each of which the response of a row is forecast to lie.
_THRESHOLDS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


class Scores(NamedTuple):
    """Those of some rows."""

    vine: pd.DataFrame  # a column for each measure
    margin: pd.DataFrame
    forecasts: Floats  # the probabilities of some events in each row
    outcomes: Floats  # whether each happened
    weights: Weights

    @property
    def usable(self) -> np.ndarray:
        return (self.vine + self.margin).notna().all(axis=1).to_numpy()


def held_out(vine: "Vine", folds: int, seed: Seed, progress: Progress) -> list[Scores]:
    """Those of each fold, by a vine that was fitted to the others."""
    values, weights, refit = vine._values, vine._weights, vine._refit
    if values is None or weights is None or refit is None:
        raise ValueError(
            "a vine that was loaded from JSON cannot be fitted again; score new rows with log_score"
        )
    require_count("folds", folds, least=2, most=vine.n)
    # The levels stand as their numbers, which no fold can read in another way.
    frame = pd.DataFrame(
        {own.name: own.written(row) for own, row in zip(vine._variables, values, strict=True)}
    )
    scores = []
    with tally(progress, folds, "folds") as done, ignoring_cautions():
        for held in _folds(weights.repeats.astype(np.int64), folds, generator_of(seed)):
            try:
                fitted = refit(frame, Weights(weights.repeats - held, weights.sampling))
            except ValueError as error:
                raise ValueError(
                    f"the vine cannot be fitted without one of {folds} folds: {error}"
                ) from None
            own = Weights(held.astype(float), weights.sampling).of_rows(held > 0)
            scores.append(scores_of(fitted, frame[held > 0], own))
            done.add(1)
    return scores


def _folds(repeats: Integers, folds: int, generator: np.random.Generator) -> Iterator[Integers]:
    """How many of the repeats of each row are in each fold."""
    for left in range(folds, 0, -1):
        held = generator.multivariate_hypergeometric(repeats, repeats.sum() // left)
        repeats = repeats - held
        yield held


def scores_of(vine: "Vine", rows: TableLike, weights: Weights | None = None) -> Scores:
    predictor = vine._predictor
    margin = predictor.margin
    table = as_rows(rows, [margin.name])
    read = predictor.read(table, unseen_is_gap=True)
    y = margin.read_freely(column_for(table, margin))
    y[np.isinf(y)] = np.nan
    alone = replace(
        predictor,
        link=Link(predictor.link.variable, []),
        allowance=predictor.allowance._replace(widening=1.0),
    )
    nothing = NewRows(np.full_like(read.values, np.nan), read.usable)

    if margin.levels:
        forecasts = predictor.probabilities(read)
        outcomes = y[:, None] == margin.values
        own = _of_levels(forecasts, outcomes)
        baseline = _of_levels(alone.probabilities(nothing), outcomes)
    else:
        thresholds = np.unique(margin.quantile(_THRESHOLDS))
        forecasts = predictor.cdf(read, np.tile(thresholds, (len(y), 1)))
        outcomes = y[:, None] <= thresholds
        own, baseline = _of_values(predictor, read, y), _of_values(alone, nothing, y)
    return Scores(own, baseline, forecasts, outcomes, weights or Weights(np.ones(len(y))))


def _of_levels(probabilities: Floats, outcomes: np.ndarray) -> pd.DataFrame:
    own = np.where(outcomes.any(axis=1), np.sum(probabilities * outcomes, axis=1), np.nan)
    with np.errstate(divide="ignore"):
        measures = {
            "log_score": np.log(own),
            "brier_score": np.sum((probabilities - outcomes) ** 2, axis=1),
            "accuracy": probabilities.argmax(axis=1) == outcomes.argmax(axis=1),
        }
    return pd.DataFrame(measures, dtype=float)


def _of_values(predictor: Predictor, rows: NewRows, y: Floats) -> pd.DataFrame:
    quantiles = predictor.quantiles(rows, _QUANTILES)
    day = predictor.margin.day
    misses = (y[:, None] - quantiles) / day
    measures = {
        "log_score": predictor.log_scores(rows, y),
        "pinball_loss": np.mean(misses * (_QUANTILES - (misses < 0)), axis=1),
    }
    if predictor.has_mean:
        measures["squared_error"] = ((y - predictor.means(rows)) / day) ** 2
    for low in (2, 1, 0):
        share = 1 - 2 * _QUANTILES[low]
        measures[f"coverage_{100 * share:.0f}"] = (misses[:, low] >= 0) & (misses[:, -1 - low] <= 0)
    measures["width_80"] = misses[:, 1] - misses[:, -2]
    return pd.DataFrame(measures, dtype=float)


def summary_of(scores: Sequence[Scores]) -> pd.DataFrame:
    """The mean of each measure, and the standard error of the difference from the margin's."""
    usable = np.concatenate([own.usable for own in scores])
    if not usable.any():
        raise ValueError("none of the rows can be scored")
    if not usable.all():
        warn(
            f"{np.sum(~usable):,} of {len(usable):,} rows have no score, since their response is "
            "missing or a level that was not fitted, or their values are too unlikely to compute with"
        )
    vine = pd.concat([own.vine for own in scores], join="inner")[usable]
    margin = pd.concat([own.margin for own in scores], join="inner")[usable]
    repeats = np.concatenate([own.weights.repeats for own in scores])[usable]
    weight = np.concatenate([own.weights.product for own in scores])[usable]
    share = weight / weight.sum()
    difference = vine - margin
    variance = (share**2 / repeats) @ (difference - share @ difference) ** 2
    found = pd.DataFrame({"vine": share @ vine, "margin": share @ margin, "se": np.sqrt(variance)})
    return found.rename_axis("measure")
