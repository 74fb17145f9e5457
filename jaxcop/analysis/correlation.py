"""What `polyserial` and `polychoric` return."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxcop.analysis.result import FitResult
from jaxcop.fitting.columns.spelling import Level


class _CorrelationFields(NamedTuple):
    rho: float
    se: float
    loglik: float
    status: str
    n: int
    dropped: int


class Correlation(_CorrelationFields):
    """The correlation of the Gaussian copula fit. `se` is NaN at a bound.

    `rows`, `interval_rows`, `levels`, `y_levels` and `notes` are as in the result of `fit`. They are
    no part of the tuple.
    """

    rows = 0
    interval_rows = 0
    levels: Sequence[Level] = ()
    y_levels: Sequence[Level] = ()
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, gaussian: FitResult) -> "Correlation":
        row = gaussian.to_frame().iloc[0]
        (rho,) = row["params"]
        (se,) = row["se"]
        found = cls(rho, se, float(row["loglik"]), row["status"], gaussian.n, gaussian.dropped)
        found.rows = gaussian.rows
        found.interval_rows = gaussian.interval_rows
        found.levels = gaussian.levels
        found.y_levels = gaussian.y_levels
        found.notes = gaussian.notes
        return found

    def _replace(self, **changes: object) -> "Correlation":
        changed = Correlation(**self._asdict() | changes)  # type: ignore[arg-type]
        vars(changed).update(vars(self))
        return changed

    def __repr__(self) -> str:
        fields = super().__repr__().removesuffix(")")
        fields += f", rows={self.rows}, interval_rows={self.interval_rows}, levels={self.levels}"
        if self.y_levels:
            fields += f", y_levels={self.y_levels}"
        return "\n".join([f"{fields})", *self.notes])
