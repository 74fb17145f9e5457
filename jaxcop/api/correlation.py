"""What `polyserial` and `polychoric` return."""

from collections.abc import Sequence
from dataclasses import FrozenInstanceError
from typing import NamedTuple, Self

from jaxcop.api.result import FitResult
from jaxcop.data.columns.spelling import Level

_OTHERS = ("rows", "interval_rows", "levels", "y_levels", "notes")


class _CorrelationFields(NamedTuple):
    rho: float
    se: float
    loglik: float
    status: str
    n: int
    dropped: int


class Correlation(_CorrelationFields):
    """The result of `polyserial` and `polychoric`. It unpacks as a tuple of its first six attributes.

    Attributes:
        rho: The correlation of the fitted Gaussian copula.
        se: Its standard error, which is NaN at a bound.
        loglik: The log-likelihood of x given y.
        status: "converged", "at_bound", or why the fit failed.
        n: The rows that were used, each counted as often as `weights` repeats it.
        dropped: The rows that were left out.
        rows: As in a `FitResult`.
        interval_rows: As in a `FitResult`.
        levels: Those of x, lowest first.
        y_levels: Those of y, if it is ordinal.
        notes: As in a `FitResult`.

    Examples:
        >>> found = jc.polychoric([0, 0, 1, 1], [0, 1, 0, 1], weights=[20, 9, 7, 30])
        >>> found.n, found.rows, found.status
        (66, 4, 'converged')
    """

    # These are no part of the tuple, whose length programs rely on.
    rows = 0
    interval_rows = 0
    levels: Sequence[Level] = ()
    y_levels: Sequence[Level] = ()
    notes: Sequence[str] = ()

    def __new__(
        cls,
        rho: float,
        se: float,
        loglik: float,
        status: str,
        n: int,
        dropped: int,
        **others: object,
    ) -> Self:
        if unknown := others.keys() - set(_OTHERS):
            raise TypeError(f"Correlation has no field {min(unknown)!r}")
        found = super().__new__(cls, rho, se, loglik, status, n, dropped)
        vars(found).update(others)
        return found

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to field {name!r}")

    def _replace(self, **changes: object) -> "Correlation":
        return Correlation(**self._asdict() | vars(self) | changes)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        fields = super().__repr__().removesuffix(")")
        fields += f", rows={self.rows}, interval_rows={self.interval_rows}, levels={self.levels}"
        if self.y_levels:
            fields += f", y_levels={self.y_levels}"
        return "\n".join([f"{fields})", *self.notes])


def correlation_of(gaussian: FitResult) -> Correlation:
    """Read the correlation from a fit of the Gaussian family alone."""
    row = gaussian.to_frame().iloc[0]
    (rho,) = row["params"]
    (se,) = row["se"]
    others = {name: getattr(gaussian, name) for name in _OTHERS}
    return Correlation(
        rho, se, float(row["loglik"]), row["status"], gaussian.n, gaussian.dropped, **others
    )
