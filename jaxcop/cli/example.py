"""`jaxcop example`: write a made-up survey to try the other commands on."""

import csv
from pathlib import Path
from statistics import NormalDist

import numpy as np

_ROWS = 1000
_HEALTH = np.array(["Poor", "Fair", "Good", "Very good", "Excellent"])
_HEALTH_CUTS = [0.1, 0.3, 0.6, 0.85]
_CLAYTON_THETA = 1.2


def write_survey(path: Path) -> None:
    """Write it as CSV, to a file that must be new. Health and income have a Clayton copula."""
    if str(path) == "-":
        raise ValueError("give the name of a new file, such as survey.csv")
    random = np.random.default_rng(0)
    # A shared gamma frailty makes that copula (Marshall and Olkin, 1988).
    frailty = random.gamma(1 / _CLAYTON_THETA, size=_ROWS)
    uniforms = (1 + random.exponential(size=(2, _ROWS)) / frailty) ** (-1 / _CLAYTON_THETA)
    health, income = np.vectorize(NormalDist().inv_cdf)(uniforms)
    age = -0.4 * health + random.normal(size=_ROWS)
    need = 0.3 * age - 0.6 * health + 0.7 * random.normal(size=_ROWS)
    columns = {
        "health": _HEALTH[np.digitize(uniforms[0], _HEALTH_CUTS)],
        "income": np.round(40_000 * np.exp(0.6 * income)).astype(int),
        "age": np.round(18 + 70 / (1 + np.exp(-age)), 1),
        "medical_spending": np.round(1500 * np.expm1(np.maximum(need + 0.2, 0))).astype(int),
    }
    try:
        with path.open("x", newline="") as file:
            csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    except FileExistsError:
        raise ValueError(f"{path} exists already; give the name of a new file") from None
    print(f"Wrote {_ROWS:,} made-up people to {path}, with the columns {', '.join(columns)}.")
