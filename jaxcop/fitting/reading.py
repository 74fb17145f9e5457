"""How the two columns of a pair are to be read."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from jaxcop.fitting.columns.ordinal import Levels, Merge
from jaxcop.fitting.columns.typed import Kind

Kinds: TypeAlias = tuple[Kind, Kind]
Ties: TypeAlias = Literal["auto", "midrank", "interval"]

MIXED: Kinds = ("ordinal", "continuous")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments of `fit` that have these names, checked."""

    kinds: Kinds = MIXED
    ties: Ties = "auto"
    levels: Levels = None
    merge: Merge = None
    y_levels: Levels = None
    y_merge: Merge = None

    def __post_init__(self) -> None:
        is_pair = isinstance(self.kinds, tuple | list) and len(self.kinds) == 2
        if not is_pair or any(kind not in get_args(Kind) for kind in self.kinds):
            raise ValueError(
                f"kinds must give 'ordinal' or 'continuous' for x and for y, as in {MIXED}, "
                f"not {self.kinds!r}"
            )
        if self.ties not in get_args(Ties):
            raise ValueError(f"ties must be 'auto', 'midrank' or 'interval', not {self.ties!r}")
        x_kind, y_kind = self.kinds
        if x_kind == "continuous" and (self.levels is not None or self.merge):
            raise ValueError("levels and merge are for an ordinal x, but x is continuous")
        if y_kind == "continuous" and (self.y_levels is not None or self.y_merge):
            raise ValueError("y_levels and y_merge are for an ordinal y, but y is continuous")
