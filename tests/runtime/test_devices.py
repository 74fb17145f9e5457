import os
import pickle
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

import jaxcop as jc
from experiments.paper_models import MODELS
from jaxcop.engine import solver, tiles
from jaxcop.families.registry import BUILT_IN
from jaxcop.fitting import polychoric
from jaxcop.nonparametric.beta_kernel import Derivative, point_kernel
from tests.families.test_contract import TYPICAL
from tests.kl.test_projection import KEYS, random_mixtures

WORK = """
import jax, numpy as np, jaxcop as jc
jc.enable_compile_cache()
models = jc.Mixture([0.3, 0.3, 0.4], jc.Normal(np.linspace(1, 2, 50)[:, None] * [0, 1, 2]))
x, y = np.arange(3000).reshape(3, -1) % 3, np.random.default_rng(0).normal(size=(3, 1000))
results = [
    jc.project(models, "gaussian").to_frame()["kl"].to_numpy(),
    jc.fit_many(x, x + y, "gaussian").to_frame()["loglik"].to_numpy(),
    jc.EmpiricalBeta(y[0], y[1]).cdf(np.linspace(0, 1, 200), 0.4),
]
"""
REPORT = """
import pickle, sys
from jaxcop.engine.tiles import call_shape, tile_kernel
from jaxcop.runtime import devices as runtime
family = jc.Copula("gaussian", 0.5).definition
static = family, call_shape(jax.devices()[0])[1]
spread = runtime.sharded(tile_kernel, static, tuple(jax.devices()), fuse=True)._cache_size() and len(jax.devices())
pickle.dump((spread, results), sys.stdout.buffer)
"""


def test_three_devices_give_the_results_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    output = subprocess.run(
        [sys.executable, "-c", WORK + REPORT], env=environment, stdout=subprocess.PIPE, check=True
    )
    (spread, theirs), here = pickle.loads(output.stdout), {}
    exec(WORK, here)
    assert spread == 3
    for a, b in zip(theirs, here["results"], strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10)


def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match="no device 'cpu:99'; JAX sees"), jc.compute_on("cpu:99"):
        pass


def test_float32_is_close_and_is_really_float32():
    models = [MODELS[name] for name in ("E1", "E2", "E4")]
    with jc.compute_on(precision="float32"):
        single = jc.project(models, "gumbel").to_frame()
    difference = np.abs(single["kl"] - jc.project(models, "gumbel").to_frame()["kl"]).max()
    assert 1e-10 < difference < 1e-5 and (single["status"] == "converged").all()


def test_float32_finds_optima_that_it_cannot_hold():
    # BB10's 1 - pi is 2e-9 for the first, and BB1's descent touches theta = 1e-10 for the second.
    models = [random_mixtures(53, 3, 300)[i] for i in (24, 37)]
    with jc.compute_on(precision="float32"):
        single = jc.project(models, ["bb10_0", "bb1_270"]).to_frame()
    both = single.merge(jc.project(models, ["bb10_0", "bb1_270"]).to_frame(), on=KEYS)
    sound = both[both["status_x"] != "underflow"]
    assert len(sound) >= 3 and np.abs(sound["kl_x"] - sound["kl_y"]).max() < 1e-5


def assert_lowers_for_cuda(function, *args):
    with jax.enable_x64(True):
        module = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert "stablehlo" in module and "callback" not in module


@pytest.mark.parametrize("family", BUILT_IN, ids=lambda family: family.name)
def test_every_family_lowers_for_cuda(family):
    def methods(params, u):
        c = jc.Copula(family.name, params, 90)
        points = [method(u, u) for method in (c.cdf, c.logpdf, c.hfunc1, c.hinv2)]
        return points, c.log_cell(u / 2, u, u), c.tau(), c.spearman(), c.tail_dependence()

    assert_lowers_for_cuda(methods, np.array(TYPICAL[family.name], float), np.full(4, 0.3))
    page = np.zeros((64, tiles.TILE))
    work = np.zeros((1, 2 + len(family.parameters), 32)), np.ones((1, 2), np.int32)
    assert_lowers_for_cuda(
        partial(tiles.tile_kernel, family, 32), ((page,) * 3, page, np.zeros((64, 8))), work
    )


def test_the_solver_and_the_other_kernels_lower_for_cuda():
    assert_lowers_for_cuda(solver.advance_lanes.function, np.zeros((22, 8)), np.zeros((2, 2)))
    assert_lowers_for_cuda(lambda: jc.minimum_kl(MODELS["E1"], "gumbel_0").kl)
    for name in ("B1", "C1", "D7"):
        assert_lowers_for_cuda(
            lambda name=name: jc.kl_divergence(MODELS[name], jc.Copula("frank", 2))
        )
    tables = jc.EmpiricalBeta([1, 2, 3], [1, 3, 2])._tables
    assert_lowers_for_cuda(
        lambda points: point_kernel(3, Derivative(False, True), 1, jax.device_put(tables), points),
        np.zeros((1, 4, 2)),
    )
    assert_lowers_for_cuda(polychoric.rectangle_kernel.function, np.zeros((2, 2, 4)), np.zeros(4))
