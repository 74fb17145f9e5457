"""Count the outcomes of a sweep, and put them into words."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from jaxcop.families.copula import label
from jaxcop.kl.projection import GOOD, POOR, VERDICTS
from jaxcop.results.tabular import succeeded

_THRESHOLDS = {"good": f"KL < {GOOD}", "poor": f"KL > {POOR}"}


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
        self.wins.update(map(label, winners["family"], winners["rotation"]))
        self.verdicts.update(winners["verdict"])
        self.failures.update(failed["status"] + " (" + failed["family"] + ")")


def summarise(chunks: Iterable[pd.DataFrame], models: int) -> str:
    """Describe a sweep of `models` models, given its rows in chunks that hold whole models."""
    tally = _Tally()
    for rows in chunks:
        tally.add(rows)
    paragraphs = [
        f"{models:,} models, {tally.fits:,} fits",
        _describe_verdicts(tally.verdicts, models),
        _describe_wins(tally.wins, models),
        _describe_failures(tally.failures),
    ]
    return "\n\n".join(paragraphs)


def _describe_verdicts(verdicts: Counter[str], models: int) -> str:
    # The usual verdicts are listed even when no model has them.
    unusual = [name for name in verdicts if name not in VERDICTS]
    lines = ["Is the closest family good enough?"]
    for name in [*VERDICTS, *unusual]:
        lines.append(_share_line(name, verdicts[name], models, _THRESHOLDS.get(name, "")))
    return "\n".join(lines)


def _describe_wins(wins: Counter[str], models: int) -> str:
    lines = [_share_line(name, count, models) for name, count in wins.most_common()]
    return "\n".join(["Which family is closest?", *lines])


def _describe_failures(failures: Counter[str]) -> str:
    if not failures:
        return "Every fit converged or ended on a bound."
    lines = [f"  {name}: {count:,}" for name, count in failures.most_common()]
    return "\n".join(["Fits that did not succeed:", *lines])


def _share_line(name: str, count: int, models: int, note: str = "") -> str:
    return f"  {name:<14}{count:>10,}{count / models:>8.1%}  {note}".rstrip()
