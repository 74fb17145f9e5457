"""The jobs, and the limits on their counts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcop as jc

Work = Callable[[], object]


class Job(NamedTuple):
    """A call of jaxcop on seeded input."""

    kind: str  # a key of KINDS
    size: int  # the number of models, of pairs, or of rows for "others"
    families: str
    precision: str = "float64"


class Limit(NamedTuple):
    """The most that a job may ask of a card."""

    functions: float
    launches: float
    waits: float
    operations: float
    bytes: float


FULL = [
    Job("sweep", 2000, "simple"),
    Job("sweep", 20_000, "simple"),
    Job("pairs", 1000, "simple"),
    Job("minimum", 200, "gumbel"),
    Job("others", 300, "gumbel"),
]
_SMALL_SWEEP = Job("sweep", 100, "gumbel"), "A100"
_FEW_PAIRS = Job("pairs", 20, "gaussian"), "T4"
QUICK = [_SMALL_SWEEP, _FEW_PAIRS]

# By job and card. Each is about a tenth above its count, since rounding and the cores move the counts.
LIMITS = {
    _SMALL_SWEEP: Limit(functions=19, launches=630, waits=65, operations=4.0e8, bytes=2.0e8),
    _FEW_PAIRS: Limit(functions=36, launches=2000, waits=150, operations=4.2e8, bytes=6.6e8),
    (FULL[0], "A100"): Limit(
        functions=43, launches=12e3, waits=1000, operations=5.2e10, bytes=2.3e10
    ),
    (FULL[2], "A100"): Limit(
        functions=78, launches=18e3, waits=1250, operations=2e11, bytes=9.6e10
    ),
    (FULL[3], "A100"): Limit(functions=3, launches=300, waits=25, operations=5.2e9, bytes=1.6e9),
}

_ROWS = 1000


def _mixtures(count: int) -> jc.Mixture:
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([4, 4, 4], count)
    means = rng.uniform(0.4, 2, (count, 3)).cumsum(axis=1)
    return jc.Mixture(weights, jc.Normal(means, rng.uniform(0.8, 1.6, (count, 3))))


def _sweep(count: int, families: str) -> Work:
    models = _mixtures(count)
    return lambda: jc.project(models, families).to_frame()


def _minimum(count: int, families: str) -> Work:
    models = _mixtures(count)
    return lambda: jc.minimum_kl(models, families)


def _pairs(count: int, families: str) -> Work:
    rng = np.random.default_rng(0)
    xs = rng.integers(0, 3, (count, _ROWS))
    slopes = rng.uniform(0.3, 1.5, (count, 1))
    ys = slopes * xs + rng.normal(size=xs.shape)
    return lambda: jc.fit_many(xs, ys, families).to_frame()


def _others(rows: int, families: str) -> Work:
    """Every kind of kernel that the other jobs leave out."""
    rng = np.random.default_rng(0)
    a, b, c, y, z = rng.normal(size=rows) + rng.normal(size=(5, rows))
    x = np.digitize(a, [-1, 0.5])
    table = pd.DataFrame({"x": x, "binary": b > 0, "y": y, "z": z, "tied": np.maximum(c, -0.5)})
    u, v = rng.random((2, rows))

    def work() -> None:
        jc.screen(table, families)
        jc.fit_uniforms(u, v, np.zeros(rows), families=families)
        jc.fit(x, y, families=families).adequacy(replicates=19)
        jc.fit_vine(table[["x", "y", "z"]], families=families).simulate(5)
        jc.fit_vine(table[["y", "z"]], families=families).check()
        spline = jc.SplineCopula.from_mixed(x, y)
        spline.logpdf(u, v)
        spline.hinv2(u, v)
        beta = jc.EmpiricalBeta(x, y)
        beta.cdf(u, v)
        beta.hfunc2(u, v)
        jc.Copula("gumbel", 5).log_prob(jc.Place(0, 0.01), jc.Place(0.99, 1))

    return work


# Each makes its input, which is not counted, and returns the work, which is.
KINDS = {"sweep": _sweep, "pairs": _pairs, "minimum": _minimum, "others": _others}
