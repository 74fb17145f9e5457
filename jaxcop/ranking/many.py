"""Fit many pairs at once."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcop.engine import chunks
from jaxcop.families.registry import Families
from jaxcop.fitting.columns.advice import warn
from jaxcop.fitting.columns.ordinal import Levels, Merge
from jaxcop.fitting.margins import MarginOption
from jaxcop.fitting.pairing import ManyColumns, column_lengths, line_up
from jaxcop.fitting.reading import MIXED, Kinds, Reading, Ties
from jaxcop.ranking.candidates import IGNORED_TIES, SEPARATION, checked_candidates, checked_margin
from jaxcop.ranking.chunks import ChunkFits, Options, PairChunk, fit_chunk
from jaxcop.ranking.many_fits import ManyFits
from jaxcop.results.candidates import in_order
from jaxcop.runtime.cluster import as_finished, connect
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import map_chunks

if TYPE_CHECKING:
    from distributed import Client

_MOST_WARNINGS = 3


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
    candidates = checked_candidates(families, criterion, weighted, kinds[0] == "ordinal")
    kind = checked_margin(margin, reading)
    columns, names, cautions = line_up(xs, ys, weights, sampling_weights)
    count = len(columns.xs)
    lengths = column_lengths(columns.ys)
    parts = [PairChunk(part.start, columns.part(part)) for part in chunks(lengths)]
    task = partial(fit_chunk, Options(candidates, reading, kind))
    small = is_small(count, int(lengths.sum()), candidates.costly)
    with hasty_if(small), connect(client) as computers, tally(progress, count, "pairs") as done:
        if computers.client is None:
            fits = map_chunks(done.counting(task, lambda chunk: len(chunk.columns.xs)), parts)
        else:
            fits = []
            for position, result, _ in as_finished(task, parts, computers):
                fits.append(result)
                done.add(len(parts[position].columns.xs))

    separated = sorted(i for part in fits for i in part.separated)
    if separated:
        warn(f"complete separation {_in_pairs(separated)}, {SEPARATION}")
    if tied := sorted(i for part in fits for i in part.ignored_ties):
        warn(f"y has heavy ties {_in_pairs(tied)}, {IGNORED_TIES}")
    doubts = _by_sentence([part.cautions for part in fits], count)
    for caution in cautions + doubts[:_MOST_WARNINGS]:
        warn(caution)
    if len(doubts) > _MOST_WARNINGS:
        warn(f"{len(doubts) - _MOST_WARNINGS:,} more such warnings are in the result's notes")
    notes = cautions + doubts + _by_sentence([part.notes for part in fits], count)

    interval_rows = np.zeros(count, np.int64)
    for part in fits:
        interval_rows[list(part.fitted)] = part.interval_rows
    errors = dict(sorted(item for part in fits for item in part.errors.items()))
    splines = {i: own for part in fits for i, own in zip(part.fitted, part.splines, strict=False)}
    discrete = {i: own for part in fits for i, own in zip(part.fitted, part.discrete, strict=True)}
    table = _table(fits, names, candidates.columns)
    return ManyFits(table, errors, interval_rows, separated, notes, splines, discrete)


def _table(fits: list[ChunkFits], names: dict[str, list[str]], columns: list[str]) -> pd.DataFrame:
    frame = in_order([frame for part in fits for frame in part.frames], "pair")
    named = {side: np.array(own, object)[frame["pair"]] for side, own in names.items()}
    return frame.assign(**named).reindex(columns=["pair", *names, *columns])


def _by_sentence(parts: list[dict[int, list[str]]], count: int) -> list[str]:
    """Each distinct sentence once, with the pairs that it is about unless that is all of them."""
    about: dict[str, list[int]] = {}
    for pair, sentences in sorted(item for part in parts for item in part.items()):
        for sentence in sentences:
            about.setdefault(sentence, []).append(pair)
    return [
        sentence if len(pairs) == count else f"({_in_pairs(pairs)}) {sentence}"
        for sentence, pairs in about.items()
    ]


def _in_pairs(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"in pair {numbers[0]}"
    return f"in {len(numbers)} of the pairs, first {numbers[:10]}"
