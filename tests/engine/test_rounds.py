import itertools
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.copulas.registry import parse_families
from jaxcop.engine import lanes
from jaxcop.engine.lanes import Problems
from jaxcop.engine.models.quadrature import Quadrature
from jaxcop.engine.sizes import sizes_for
from jaxcop.engine.terms import evaluate_tiles
from jaxcop.engine.workspace import workspace
from jaxcop.numerics.ragged import padded
from jaxcop.numerics.scoring import _box_step
from jaxcop.runtime.devices import in_float64
from tests.copulas.test_contract import TYPICAL

(MODELS,), _ = jc.Study.example("mixtures").expand(0, 500)


@pytest.mark.parametrize("family", [choice.family for choice in parse_families("simple")], ids=str)
@in_float64
def test_the_fused_kernel_gives_what_the_plain_formulas_give(family):
    sizes = sizes_for(1)
    (page,) = Quadrature(MODELS[:1], "sinh", sizes).exact.pages
    params = np.array(TYPICAL[family.name], float)
    wanted = np.zeros((sizes.tables, 4, 1), bool)
    wanted[0, 1] = True
    with workspace(family, sizes) as space:
        space.load(Problems(wanted, np.tile(params, (*wanted.shape, 1)), np.zeros(wanted.shape)))
        fused = [np.asarray(field)[0, 1, 0] for field in jax.tree.leaves(space.evaluate([page])())]
    tiles = jax.tree.map(lambda field: np.asarray(field)[: page.tile_count[0]], page.tiles)
    plain = jax.jit(
        lambda tiles, params: evaluate_tiles(family, tuple(params), 90, tiles.tiles_last())
    )
    np.testing.assert_allclose(fused, jax.tree.leaves(plain(tiles, params)), rtol=1e-11)


def test_a_family_gives_the_same_digits_whatever_else_is_asked_for():
    frames = [jc.project(MODELS[:20], families).to_frame() for families in ("bb1", "simple")]
    alone, among_others = (frame.loc[frame["family"] == "bb1", "kl"] for frame in frames)
    np.testing.assert_array_equal(alone, among_others)


def test_a_trace_in_float32_leaves_a_later_projection_in_float64():
    script = """
import jax, numpy as np, jaxcop as jc
def least(loc):
    return jc.minimum_kl(jc.Mixture([0.4, 0.6], jc.Normal(loc)), "gaussian").kl
assert jax.eval_shape(least, np.zeros(2, np.float32)).dtype == np.float32
rho = jc.project(jc.Mixture([0.4, 0.6], jc.Normal([0, 1.5])), "gaussian").copula().params[0]
assert float(rho) != float(np.float32(rho))
"""
    # The projection must trace its kernels, and not load them.
    environment = os.environ | {"JAXCOP_CACHE": "off", "JAXCOP_COMPILE": ""}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_lanes_that_fill_several_queues_find_what_one_queue_finds(monkeypatch):
    expected = jc.project(MODELS[:40], "bb10").to_frame()
    whole = lanes.batches

    def in_small_batches(problems, capacity):
        for position, own, params in whole(problems, 30):
            filled = [padded(field, capacity, -1) for field in own]
            yield lanes.Batch(position, lanes.Lanes(*filled), padded(params, capacity))

    monkeypatch.setattr("jaxcop.engine.workspace.batches", in_small_batches)
    pd.testing.assert_frame_equal(jc.project(MODELS[:40], "bb10").to_frame(), expected)


def test_siblings_stay_in_one_batch():
    wanted = np.zeros((2, 4, 3), bool)
    wanted[0, 1, 1:] = wanted[0, 3] = wanted[1, 0, 0] = True
    problems = Problems(wanted, np.arange(24.0).reshape(2, 4, 3, 1), np.zeros(wanted.shape))
    first, second = lanes.batches(problems, 4)
    assert first.position.tolist() == [4, 5] and first.lanes.eldest.tolist() == [0, 0, -1, -1]
    assert second.params[:, 0].tolist() == [9, 10, 11, 12]
    assert [own.tolist() for own in second.lanes[:3]] == [
        [0, 0, 0, 1],
        [270] * 3 + [0],
        [0, 0, 0, 3],
    ]


@pytest.mark.parametrize("size", [1, 2, 3])
@in_float64
def test_a_step_is_the_least_of_its_quadratic_on_the_box(size):
    rng = np.random.default_rng(size)
    count = 300
    roots = rng.normal(size=(size, size, count)) * rng.choice([0, 0.1, 3], (1, size, count))
    hessian = np.einsum("ikl,jkl->ijl", roots, roots)
    gradient = rng.normal(size=(size, count))
    low, high = rng.random((2, size, count)) * [[[-1]], [[1]]]
    fall = jax.jit(lambda *arrays: _box_step(*map(list, arrays)).fall)(gradient, hessian, low, high)
    shares = np.array(list(itertools.product(np.linspace(0, 1, 11), repeat=size)))[..., None]
    moves = low + shares * (high - low)
    falls = -np.sum(moves * gradient, 1) - np.einsum("gil,ijl,gjl->gl", moves, hessian, moves) / 2
    assert (np.asarray(fall) >= falls.max(0) - 1e-12).all()
