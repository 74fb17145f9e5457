"""The part with which the report of a vine opens if it has a response."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.api.vine_validation import Scores, held_out, scores_of, summary_of
from jaxcop.data.columns.advice import ignoring_cautions
from jaxcop.data.columns.spelling import comma_list
from jaxcop.data.files.frames import TableLike
from jaxcop.reporting.files import save_figure, write_csv
from jaxcop.reporting.prediction_plots import draw_calibration
from jaxcop.results import as_text
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.progress import Progress

if TYPE_CHECKING:
    from jaxcop.api.vine import Vine

_FOLDS = 5
_SCORES, _CALIBRATION, _EFFECTS = _FILES = "scores.csv", "calibration.png", "effects.png"


class PredictionPart(NamedTuple):
    sentences: list[str]
    effects: str | None  # the images are data URLs
    scores: pd.DataFrame | None = None
    calibration: str | None = None


@in_float64
def prediction_part(
    folder: Path, vine: "Vine", rows: TableLike | None, progress: Progress
) -> PredictionPart | None:
    """Write its files. It scores the rows that are given, or else the fitted ones by cross-validation."""
    # Those of an earlier report must not pass for this one's.
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    if vine.response is None:
        return None
    sources = comma_list(vine.order) or "no other column, since none adds to its margin"
    opening = f"{vine.response} is predicted from {sources}."
    effects = save_figure(vine.plot_effects(), folder / _EFFECTS) if vine.order else None
    try:
        with ignoring_cautions():
            scores = (
                held_out(vine, _FOLDS, 0, progress) if rows is None else [scores_of(vine, rows)]
            )
            summary = summary_of(scores)
    except ValueError as error:
        return PredictionPart([opening, f"How well is not known: {error}."], effects)

    write_csv(summary.reset_index(), folder / _SCORES)
    where = (
        f"By {_FOLDS}-fold cross-validation"
        if rows is None
        else "On the rows that were given, which flatter it if it was fitted to them"
    )
    sentences = [opening, f"{where}, {_finding(summary)}"]
    if unscored := sum(np.sum(~own.usable) for own in scores):
        sentences.append(f"Rows that could not be scored: {unscored:,}.")
    event = "has each level" if vine.response in vine.levels else "is under each of five quantiles"
    calibration = draw_calibration(*_events(scores), f"That the response {event}")
    image = save_figure(calibration, folder / _CALIBRATION)
    return PredictionPart(sentences, effects, as_text(summary.reset_index()), image)


def _finding(summary: pd.DataFrame) -> str:
    vine, margin = summary["vine"], summary["margin"]
    if "accuracy" in vine:
        return (
            f"its likeliest level is right in {vine['accuracy']:.0%} of the rows, and the commonest level in "
            f"{margin['accuracy']:.0%}. Its log score is {vine['log_score']:.3f}, "
            f"against {margin['log_score']:.3f} for the margin alone."
        )
    return (
        f"its pinball loss is {vine['pinball_loss'] / margin['pinball_loss']:.0%} of that of the margin alone. "
        f"Its 80% intervals cover {vine['coverage_80']:.0%} of the rows, "
        f"and are {vine['width_80']:.3g} wide on average, against {margin['width_80']:.3g}."
    )


def _events(scores: Sequence[Scores]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forecasts, the outcomes, and how many rows each is worth."""
    forecasts = np.concatenate([own.forecasts[own.usable].ravel() for own in scores])
    outcomes = np.concatenate([own.outcomes[own.usable].ravel() for own in scores])
    worth = [own.weights.worth[own.usable].repeat(own.forecasts.shape[1]) for own in scores]
    return forecasts, outcomes, np.concatenate(worth)
