"""Fit many pairs at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.registry import Families
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.engine import chunks
from jaxcop.numerics.types import Integers
from jaxcop.pairs.chunks import ReadChunk, observe_chunk, observe_plain_pairs
from jaxcop.pairs.margin_laws import MarginKind, MarginOption
from jaxcop.pairs.observing import Observation
from jaxcop.pairs.pair import MIXED, Kinds, Reading, Ties
from jaxcop.pairs.pairing import LinedUp, ManyColumns, PairColumns, column_lengths, line_up
from jaxcop.pairs.ranking import (
    IGNORED_TIES,
    SEPARATION,
    Comparison,
    checked_comparison,
    checked_margin,
    rank,
)
from jaxcop.pairs.spline.copula import SPLINE, SplineCopula
from jaxcop.results import Ranked, in_order, require_success, succeeded
from jaxcop.runtime.cluster import as_finished, connect
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import map_chunks

if TYPE_CHECKING:
    from distributed import Client

_NOTES_SHOWN = 5
_MOST_WARNINGS = 3


@dataclass(frozen=True, repr=False)
class ManyFits(Ranked):
    """The result of `fit_many`: the candidates for many pairs, the best of each pair first.

    `to_frame()` has a column `pair`, the names `x` and `y` if the columns have any, and then the
    columns of a `FitResult`. A pair that could not be fitted has one row, with its status.

    Attributes:
        errors: The message for each pair that could not be fitted, by its position.
        interval_rows: For each pair, as in a `FitResult`.
        separated: The pairs that perfect dependence would fit exactly.
        notes: Sentences on how text levels were ordered, and on what may be amiss with the columns.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> fits = jc.fit_many([x, [1] * 9], [y, range(9)], "gaussian")
        >>> fits.winners()["status"].tolist()
        ['converged', 'one_category']
    """

    errors: dict[int, str]
    interval_rows: Integers
    separated: list[int]
    notes: list[str]
    _splines: dict[int, SplineCopula]
    _discrete: dict[int, Sequence[bool]]

    def winners(self) -> pd.DataFrame:
        """Return the row of the best candidate for each pair."""
        return self._winners.copy()

    def copula(self, pair: int | str | tuple[str, str]) -> Copula | SplineCopula:
        """Return the best copula of a pair, given by its position, its name, or the names of x and y."""
        if isinstance(pair, str | tuple):
            pair = self._position(pair)
        if pair in self.errors:
            raise ValueError(f"pair {pair} was not fitted: {self.errors[pair]}")
        row = self._winners.iloc[pair]
        if self._splines and row["family"] == SPLINE:
            require_success(row)
            return self._splines[row["pair"]]
        return self._copula(row, self._discrete[row["pair"]])

    def best_families(self) -> dict[int, Copula]:
        """Return the best parametric copula of each pair that has one, by position."""
        rows = self._frame[self._frame["family"] != SPLINE] if self._splines else self._frame
        best = rows.drop_duplicates("pair")
        return {row["pair"]: self._copula(row) for _, row in best[succeeded(best)].iterrows()}

    def _position(self, name: str | tuple[str, str]) -> int:
        names = self._winners.reindex(columns=["x", "y"])
        if isinstance(name, tuple):
            matches = np.flatnonzero((names == list(name)).all(axis=1))
        else:
            matches = np.flatnonzero((names == name).any(axis=1))
        if len(matches) != 1:
            raise ValueError(f"{name!r} names {len(matches)} of the pairs; see winners()")
        return int(matches[0])

    def _heading(self) -> str:
        failures = int((~succeeded(self._winners)).sum())
        heading = f"Fits of {len(self._winners):,} pairs, {failures} without a result"
        if tied := np.count_nonzero(self.interval_rows):
            heading += f"; {tied:,} have tied values that are taken as intervals"
        shown = self.notes[:_NOTES_SHOWN]
        if len(self.notes) > _NOTES_SHOWN:
            shown.append(f"... {len(self.notes) - _NOTES_SHOWN:,} more in notes")
        return "\n".join([heading, *shown])


class _Outcome(NamedTuple):
    """What is known of one pair, besides its rows of the table."""

    interval_rows: int = 0
    discrete: Sequence[bool] = (False, False)  # whether x, and y, has intervals
    separated: bool = False
    ignored_ties: bool = False
    spline: SplineCopula | None = None
    error: str = ""
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()


_Fitted: TypeAlias = tuple[list[pd.DataFrame], dict[int, _Outcome]]


def _fit_chunk(
    comparison: Comparison, reading: Reading, margin: MarginKind, chunk: tuple[int, PairColumns]
) -> _Fitted:
    """Fit some pairs, which are numbered on from the first one's position in the user's input."""
    first, columns = chunk
    frames: list[pd.DataFrame] = []
    outcomes: dict[int, _Outcome] = {}
    taken = np.zeros(0, int)
    # The spline needs the rows on the host.
    if not comparison.spline:
        observation, read = observe_plain_pairs(columns, reading, margin)
        frames, outcomes = _fit_observed(comparison, first, observation, read)
        taken = read.positions
    if len(taken) == len(columns.xs):
        return frames, outcomes
    others = _fit_observed(comparison, first, *observe_chunk(columns, reading, margin, taken))
    return frames + others[0], outcomes | others[1]


def _fit_observed(
    comparison: Comparison, first: int, observation: Observation | None, read: ReadChunk
) -> _Fitted:
    outcomes = {i: _Outcome(error=str(error)) for i, error in read.bad.items()}
    rows = [
        {"pair": first + i, "rotation": 0, "params": [], "se": [], "status": error.status}
        for i, error in read.bad.items()
    ]
    frames = [pd.DataFrame(rows)] if rows else []
    if observation is not None:
        cells = observation.cells
        frame, splines = rank(cells, comparison)
        frames.insert(0, frame.assign(pair=first + read.positions[frame["problem"]]))
        discrete, separated = cells.discrete().tolist(), cells.separated()
        for own, position in enumerate(read.positions.tolist()):
            outcomes[position] = _Outcome(
                interval_rows=observation.interval_rows[own],
                discrete=discrete[own],
                separated=separated[own],
                ignored_ties=observation.ignored_ties[own],
                spline=splines[own] if splines else None,
            )
    for i, pair in read.singly.items():
        outcomes[i] = outcomes[i]._replace(notes=pair.notes, cautions=pair.cautions)
    return frames, {first + i: outcome for i, outcome in outcomes.items()}


@in_float64
def fit_many(
    xs: ManyColumns,
    ys: ManyColumns,
    families: Families = "simple",
    weights: ManyColumns | None = None,
    criterion: str = "aic",
    *,
    kinds: Kinds = MIXED,
    ties: Ties = "auto",
    sampling_weights: ManyColumns | None = None,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
    margin: MarginOption = "ranks",
    client: Client | str | None = None,
    progress: Progress = False,
) -> ManyFits:
    """Fit many pairs of columns at once, as `fit` would fit each.

    Lengths and numbers of categories may differ between pairs. A pair that cannot be fitted gets a
    status, and spoils no other.

    Args:
        xs: The first column of each pair: a list or a dict of columns, an array of shape (pairs, rows),
            or a data frame with a column for each. It may be one column, which all pairs then share.
        ys: The second column of each pair, in any of those forms. They are matched with `xs` by
            position, or by key if both are dicts with the same keys. For all pairs, use `screen`.
        families: As in `fit`.
        weights: As in `fit`, in any of those forms.
        criterion: As in `fit`.
        kinds: As in `fit`. Like the options below, it holds for every pair.
        ties: As in `fit`.
        sampling_weights: As in `fit`, in any of those forms.
        levels: As in `fit`.
        merge: As in `fit`.
        y_levels: As in `fit`.
        y_merge: As in `fit`.
        margin: As in `fit`.
        client: A dask.distributed Client, or the address of a scheduler, to compute the fits.
        progress: True for a bar, or a function that is called with the number of pairs done.

    Returns:
        A row for each pair and candidate.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> fits = jc.fit_many(x, {"pay": y, "debt": -y}, "gaussian")
        >>> fits.winners()[["pair", "y", "tau"]].round(2)
           pair     y   tau
        0     0   pay  0.64
        1     1  debt -0.64
    """
    reading = Reading(
        kinds=kinds, ties=ties, levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    weighted = sampling_weights is not None
    comparison = checked_comparison(families, criterion, weighted, kinds)
    kind = checked_margin(margin, kinds, ties)
    pairs = line_up(xs, ys, weights, sampling_weights)
    return fit_pairs(pairs, comparison, reading, kind, client, progress)


def fit_pairs(
    pairs: LinedUp,
    comparison: Comparison,
    reading: Reading,
    kind: MarginKind = None,
    client: Client | str | None = None,
    progress: Progress = False,
) -> ManyFits:
    """`fit_many`, once its arguments are checked. Call it in float64."""
    columns, names, cautions = pairs
    count = len(columns.xs)
    lengths = column_lengths(columns.ys)
    parts = [(part.start, columns.part(part)) for part in chunks(lengths)]
    task = partial(_fit_chunk, comparison, reading, kind)
    small = is_small(count, int(lengths.sum()), comparison.costly)
    with hasty_if(small), connect(client) as computers, tally(progress, count, "pairs") as done:
        if computers.client is None:
            fits = map_chunks(done.counting(task, lambda chunk: len(chunk[1].xs)), parts)
        else:
            fits = []
            for _, (frames, found), _ in as_finished(task, parts, computers):
                fits.append((frames, found))
                done.add(len(found))

    outcomes = dict(sorted(item for _, found in fits for item in found.items()))
    if separated := [i for i, own in outcomes.items() if own.separated]:
        warn(f"complete separation {_in_pairs(separated)}, {SEPARATION}")
    if tied := [i for i, own in outcomes.items() if own.ignored_ties]:
        warn(f"y has heavy ties {_in_pairs(tied)}, {IGNORED_TIES}")
    doubts = _by_sentence([own.cautions for own in outcomes.values()])
    for caution in cautions + doubts[:_MOST_WARNINGS]:
        warn(caution)
    if len(doubts) > _MOST_WARNINGS:
        warn(f"{len(doubts) - _MOST_WARNINGS:,} more such warnings are in the result's notes")

    frame = in_order([frame for frames, _ in fits for frame in frames], "pair")
    named = {side: np.array(own, object)[frame["pair"]] for side, own in names.items()}
    return ManyFits(
        frame.assign(**named).reindex(columns=["pair", *names, *comparison.columns]),
        errors={i: own.error for i, own in outcomes.items() if own.error},
        interval_rows=np.array([own.interval_rows for own in outcomes.values()]),
        separated=separated,
        notes=cautions + doubts + _by_sentence([own.notes for own in outcomes.values()]),
        _splines={i: own.spline for i, own in outcomes.items() if own.spline is not None},
        _discrete={i: own.discrete for i, own in outcomes.items()},
    )


def _by_sentence(of_pairs: list[Sequence[str]]) -> list[str]:
    """Each distinct sentence once, with the pairs that it is about unless that is all of them."""
    about: dict[str, list[int]] = {}
    for pair, sentences in enumerate(of_pairs):
        for sentence in sentences:
            about.setdefault(sentence, []).append(pair)
    return [
        sentence if len(pairs) == len(of_pairs) else f"({_in_pairs(pairs)}) {sentence}"
        for sentence, pairs in about.items()
    ]


def _in_pairs(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"in pair {numbers[0]}"
    return f"in {len(numbers)} of the pairs, first {numbers[:10]}"
