"""What the engine maximises is the sum of `log_prob`."""

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.copulas.cells import Cells
from jaxcop.engine import Accuracy, Candidates, solve
from jaxcop.runtime.devices import in_float64
from tests.engine.finer_errors import with_errors

# Wide ones, narrow ones, a sliver, and the corners.
INTERVALS = [
    (0, 2**-30),
    (0, 2**-7),
    (0, 0.875),
    (2**-20, 2**-19),
    (0.25, 0.25 + 2**-17),
    (0.25, 0.25 + 2**-40),
    (0.125, 0.625),
    (0.75 - 2**-7, 0.75),
    (0.5, 1),
    (1 - 2**-25, 1),
]
POINTS = [(p, p) for p in (1e-9, 0.004, 0.1, 0.25, 0.4, 0.6, 0.745, 0.9, 0.99, 1 - 1e-8)]
# The first of each family has a tau near 0.95, or as near as its box allows.
COPULAS = [
    ("independence", [], 0),
    ("gaussian", [0.997], 0),
    ("gaussian", [-0.5], 0),
    ("student", [0.997, 4], 0),
    ("clayton", [38], 0),
    ("clayton", [0.3], 90),
    ("gumbel", [20], 180),
    ("gumbel", [1.2], 0),
    ("frank", [-78], 0),
    ("joe", [38], 270),
    ("plackett", [2000], 0),
    ("bb1", [5, 5.7], 0),
    ("bb6", [4, 6], 90),
    ("bb7", [20, 30], 0),
    ("bb8", [30, 0.95], 180),
    ("bb10", [3, 0.99], 0),
    ("tawn", [0.9, 0.97, 40], 90),
    ("tawn", [0.3, 0.9, 6], 0),
]
# No gain is worth a step, so the starts are only evaluated.
EVALUATING = Accuracy(step=1e9, rectangles=1e-9)


def cell_by_cell(first, second):
    """Every one of some places with every one of some others."""
    u, v = (jc.Place(*np.transpose(ends)) for ends in (first, second))
    x, y = np.divmod(np.arange(len(first) * len(second)), len(second))
    return u[x], v[y]


@pytest.mark.parametrize(("family", "params", "rotation"), COPULAS)
@in_float64
def test_on_each_kind_of_cell(family, params, rotation):
    copula = jc.Copula(family, params, rotation)
    kinds = [(INTERVALS, POINTS), (POINTS, INTERVALS), (INTERVALS, INTERVALS), (POINTS, POINTS)]
    samples = []
    for u, v in (cell_by_cell(*kind) for kind in kinds):
        # A cell that is all but empty has no bearing on a fit that has a row in it.
        held = copula.log_prob(u, v) > -200
        assert held.mean() > 0.2
        samples.append((u[held], v[held]))
    weights = [np.random.default_rng(0).uniform(0.5, 2, u.shape) for u, _ in samples]
    count = len(samples)
    starts = Candidates(
        np.arange(count), np.full(count, rotation), np.tile(copula.params, (count, 1))
    )
    cells = Cells.of_places(samples, np.concatenate(weights))
    (fits,) = solve(cells, {copula.definition: starts}, accuracy=EVALUATING).values()
    expected = [
        own @ copula.log_prob(*sample) for own, sample in zip(weights, samples, strict=True)
    ]
    np.testing.assert_allclose(-fits.value, expected, rtol=1e-9, atol=1e-8)


def test_a_large_samples_loglik_is_the_sum_over_its_rows():
    assert with_errors(12, "clayton,gumbel,bb10")["error"].max() < 1e-9
