"""The JSON of vinecopulib's `Bicop`. Parameters and rotations mean the same there as here."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

from jaxcop.numerics.types import Floats


class Counterpart(NamedTuple):
    """vinecopulib's name for a family, and its closed bounds on each parameter."""

    name: str
    bounds: list[tuple[float, float]]


class Matrix(TypedDict):
    """A matrix as vinecopulib writes it. An empty one has no data."""

    data: list[float] | None
    shape: list[int]


class BicopFields(TypedDict):
    """The keys of the JSON."""

    fam: str  # the family's name
    rot: int  # the rotation, in degrees
    par: Matrix  # the parameters, in one column
    vt: list[str]  # the type of each variable, "c" for continuous or "d" for discrete
    npars: int  # the number of parameters
    nobs: int  # the number of rows that it was fitted to
    ll: float | None  # the log likelihood of that fit


class Decoded(NamedTuple):
    """The arguments of `Copula`."""

    family: str
    params: list[float]
    rotation: int


FAMILIES = {
    "independence": Counterpart("Independence", []),
    "gaussian": Counterpart("Gaussian", [(-1, 1)]),
    "student": Counterpart("Student", [(-1, 1), (2, 50)]),
    "clayton": Counterpart("Clayton", [(1e-10, 28)]),
    "gumbel": Counterpart("Gumbel", [(1, 50)]),
    "frank": Counterpart("Frank", [(-35, 35)]),
    "joe": Counterpart("Joe", [(1, 30)]),
    "bb1": Counterpart("BB1", [(0, 7), (1, 7)]),
    "bb6": Counterpart("BB6", [(1, 6), (1, 8)]),
    "bb7": Counterpart("BB7", [(1, 6), (0.01, 25)]),
    "bb8": Counterpart("BB8", [(1, 8), (1e-4, 1)]),
    "tawn": Counterpart("Tawn", [(0, 1), (0, 1), (1, 60)]),
}
# vinecopulib does not rotate these. A quarter turn changes the sign of their first parameter.
_NEVER_ROTATED = ("independence", "gaussian", "student", "frank")


def type_of(discrete: bool) -> str:
    return "d" if discrete else "c"


def holds(family: str, params: Floats) -> bool:
    """Return whether the parameters of a shared family are within vinecopulib's bounds."""
    bounded = zip(params.tolist(), FAMILIES[family].bounds, strict=True)
    return all(low <= value <= high for value, (low, high) in bounded)


def encode(family: str, params: Floats, rotation: int, types: Sequence[str]) -> BicopFields:
    """Return the JSON fields of a copula, or raise a ValueError if vinecopulib cannot hold it."""
    if family not in FAMILIES:
        raise ValueError(f"pyvinecopulib has no {family} family")
    if params.ndim != 1:
        raise ValueError("pyvinecopulib holds one copula, not a batch")
    counterpart = FAMILIES[family]
    values = params.tolist()
    if family in _NEVER_ROTATED:
        if values and rotation in (90, 270):
            values[0] = -values[0]
        rotation = 0
    for value, (low, high) in zip(values, counterpart.bounds, strict=True):
        if not low <= value <= high:
            raise ValueError(
                f"{family} parameter {value:g} is outside "
                f"pyvinecopulib's bounds [{low:g}, {high:g}]"
            )
    columns = 1 if values else 0
    return BicopFields(
        fam=counterpart.name,
        rot=rotation,
        par=Matrix(data=values or None, shape=[len(values), columns]),
        vt=list(types),
        npars=len(values),
        nobs=0,
        ll=None,
    )


def decode(fields: BicopFields) -> Decoded:
    """Return the copula that the JSON fields describe, or raise a ValueError if there is none."""
    our_names = {counterpart.name: family for family, counterpart in FAMILIES.items()}
    if fields["fam"] not in our_names:
        raise ValueError(f"jaxcop has no counterpart of pyvinecopulib's {fields['fam']} family")
    family = our_names[fields["fam"]]
    params = fields["par"]["data"] or []
    rotation = fields["rot"]
    # vinecopulib's bounds include two limits that are other families here: BB1 at theta = 0, and
    # Tawn with either psi at 0.
    if family == "bb1" and params[0] == 0:
        return Decoded("gumbel", params[1:], rotation)
    if family == "tawn" and 0 in params[:2]:
        return Decoded("independence", [], rotation)
    return Decoded(family, params, rotation)
