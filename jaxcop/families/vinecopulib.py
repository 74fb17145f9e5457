"""The JSON of vinecopulib's Bicop. Parameters and rotations mean the same there."""

from typing import Any

import numpy as np

# Its name for each family, and its bounds on the parameters.
FAMILIES: dict[str, tuple[str, list[tuple[float, float]]]] = {
    "independence": ("Independence", []),
    "gaussian": ("Gaussian", [(-1, 1)]),
    "student": ("Student", [(-1, 1), (2, 50)]),
    "clayton": ("Clayton", [(1e-10, 28)]),
    "gumbel": ("Gumbel", [(1, 50)]),
    "frank": ("Frank", [(-35, 35)]),
    "joe": ("Joe", [(1, 30)]),
    "bb1": ("BB1", [(0, 7), (1, 7)]),
    "bb6": ("BB6", [(1, 6), (1, 8)]),
    "bb7": ("BB7", [(1, 6), (0.01, 25)]),
    "bb8": ("BB8", [(1, 8), (1e-4, 1)]),
    "tawn": ("Tawn", [(0, 1), (0, 1), (1, 60)]),
}


def encode(family: str, params: np.ndarray, rotation: int) -> dict[str, Any]:
    if family not in FAMILIES:
        raise ValueError(f"pyvinecopulib has no {family} family")
    if params.ndim != 1:
        raise ValueError("pyvinecopulib holds one copula, not a batch")
    name, bounds = FAMILIES[family]
    values = params.tolist()
    if family in ("independence", "gaussian", "student", "frank"):
        # It does not rotate these: a quarter turn is a change of sign.
        if values and rotation in (90, 270):
            values[0] = -values[0]
        rotation = 0
    for value, (low, high) in zip(values, bounds, strict=True):
        if not low <= value <= high:
            raise ValueError(
                f"{family} parameter {value:g} is outside pyvinecopulib's bounds [{low:g}, {high:g}]"
            )
    count = len(values)
    matrix = {"data": values or None, "shape": [count, min(count, 1)]}
    return {
        "fam": name,
        "rot": rotation,
        "par": matrix,
        "vt": ["c", "c"],
        "npars": count,
        "nobs": 0,
        "ll": None,
    }


def decode(fields: dict[str, Any]) -> tuple[str, list[float], int]:
    ours = {name: family for family, (name, _) in FAMILIES.items()}
    if fields["fam"] not in ours:
        raise ValueError(f"jaxcop has no counterpart of pyvinecopulib's {fields['fam']} family")
    family, params = ours[fields["fam"]], fields["par"]["data"] or []
    # Its boxes include limits that are other families here.
    if family == "bb1" and params[0] == 0:
        family, params = "gumbel", params[1:]
    elif family == "tawn" and 0 in params[:2]:
        family, params = "independence", []
    return family, params, fields["rot"]
