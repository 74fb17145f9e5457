"""Count the outcomes of a sweep, and put them into words."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxcop.copulas.copula import label
from jaxcop.results import ALL_VERDICTS, GOOD, POOR, VERDICTS, succeeded
from jaxcop.studies.blocks import Block

# These tell blocks apart. The number alone would not, in a table that joins several sweeps.
LABELS = ("block", "kind", "law", "link")
# The `family` of a model that is projected onto vines.
VINE = "vine"
_THRESHOLDS = {"good": f"KL < {GOOD}", "poor": f"KL > {POOR}"}
_MOST_BLOCKS = 20


def candidate_names(winners: pd.DataFrame) -> pd.Series:
    """Name each row's family and rotation, as in gumbel_180, or its vine's order, as in vine(g, a)."""
    names = [VINE] * len(winners)
    if "family" in winners:
        names = list(map(label, winners["family"], winners["rotation"]))
    if "order" in winners:
        both = zip(names, winners["order"], strict=True)
        names = [f"{VINE}({', '.join(order)})" if name == VINE else name for name, order in both]
    return pd.Series(names, index=winners.index)


@dataclass
class _Tally:
    """Running counts over the rows of a sweep's results."""

    fits: int = 0
    wins: Counter[str] = field(default_factory=Counter)  # Models, by their closest candidate.
    verdicts: Counter[str] = field(default_factory=Counter)  # Models, by the verdict on it.
    failures: Counter[str] = field(default_factory=Counter)  # Fits, by status and family.

    def add(self, rows: pd.DataFrame) -> None:
        winners = rows.drop_duplicates("model")
        failed = rows[~succeeded(rows)]
        self.fits += len(rows)
        self.wins.update(candidate_names(winners))
        self.verdicts.update(winners["verdict"])
        self.failures.update(failed["status"] + " (" + failed["family"] + ")")


def summarise(chunks: Iterable[pd.DataFrame], models: int, blocks: Sequence[Block] = ()) -> str:
    """Describe a sweep of `models` models, given its rows in chunks that hold whole models.

    Given the study's `blocks`, and more than one, it describes each too.
    """
    tally = _Tally()
    by_block: defaultdict[int, _Tally] = defaultdict(_Tally)
    for rows in chunks:
        tally.add(rows)
        if len(blocks) > 1:
            for number in rows["block"].unique():
                by_block[number].add(rows[rows["block"] == number])
    paragraphs = [
        f"{models:,} models, {tally.fits:,} fits",
        _describe_verdicts(tally.verdicts, models),
        *([_describe_blocks(by_block, blocks)] if by_block else []),
        _describe_wins(tally.wins, models),
        _describe_failures(tally.failures),
    ]
    return "\n\n".join(paragraphs)


def worst_first(counts: pd.DataFrame) -> list[int]:
    """Order rows of counts by verdict: by their share that is poor or unknown, then borderline."""
    shares = counts.div(counts.sum(axis=1), axis=0).reindex(columns=ALL_VERDICTS).fillna(0)
    return np.lexsort((-shares["borderline"], -shares["poor"] - shares["unknown"])).tolist()


def block_marks(settings: pd.DataFrame) -> list[list[str]]:
    """Say what sets each block apart from the others, given a row of fixed settings for each."""
    telling = settings.loc[:, settings.nunique() > 1].drop(columns="block", errors="ignore")
    return [
        [_setting_text(*item) for item in row.dropna().items()] for _, row in telling.iterrows()
    ]


def _setting_text(name: object, value: object) -> str:
    if name in LABELS:
        return str(value)
    return f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"


def _describe_verdicts(verdicts: Counter[str], models: int) -> str:
    # The usual verdicts are listed even when no model has them.
    unusual = [name for name in verdicts if name not in VERDICTS]
    lines = ["Is the closest family good enough?"]
    for name in [*VERDICTS, *unusual]:
        lines.append(_share_line(name, verdicts[name], models, _THRESHOLDS.get(name, "")))
    return "\n".join(lines)


def _describe_blocks(tallies: dict[int, _Tally], blocks: Sequence[Block]) -> str:
    """A line for each block, since a small one that fits poorly is lost in the totals."""
    marks = block_marks(pd.DataFrame([block.labels() for block in blocks]))

    def line(number: int) -> str:
        tally = tallies[number]
        counts = [f"{count:,} {name}" for name in ALL_VERDICTS if (count := tally.verdicts[name])]
        name = (
            f"block {number} ({', '.join(marks[number])})" if marks[number] else f"block {number}"
        )
        ((winner, wins),) = tally.wins.most_common(1)
        return f"  {name}: {', '.join(counts)}; {winner} is closest to {wins:,}"

    counts = pd.DataFrame([tallies[number].verdicts for number in range(len(blocks))])
    lines = ["And in each block?", *map(line, sorted(worst_first(counts)[:_MOST_BLOCKS]))]
    if len(tallies) > _MOST_BLOCKS:
        lines.append(f"  These are the worst {_MOST_BLOCKS} of {len(blocks):,}.")
    return "\n".join(lines)


def _describe_wins(wins: Counter[str], models: int) -> str:
    lines = [_share_line(name, count, models) for name, count in wins.most_common()]
    what = (
        "family, or vine and order,"
        if any(name.startswith(f"{VINE}(") for name in wins)
        else "family"
    )
    return "\n".join([f"Which {what} is closest?", *lines])


def _describe_failures(failures: Counter[str]) -> str:
    if not failures:
        return "Every fit converged or ended on a bound."
    lines = [f"  {name}: {count:,}" for name, count in failures.most_common()]
    return "\n".join(["Fits that did not succeed:", *lines])


def _share_line(name: str, count: int, models: int, note: str = "") -> str:
    return f"  {name:<14}{count:>10,}{count / models:>8.1%}  {note}".rstrip()
