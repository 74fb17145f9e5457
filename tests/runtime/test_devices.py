import os
import pickle
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcop as jc
from experiments.paper_models import MODELS
from jaxcop.copulas.registry import BUILT_IN
from jaxcop.engine.lanes import Problems
from jaxcop.engine.rounds import Orders
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.tables import Form, Tiles, plan_pages
from jaxcop.engine.workspace import workspace
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.kernels import Kernel, inlined
from tests.copulas.test_contract import TYPICAL
from tests.kl.test_projection import KEYS, random_mixtures
from tests.vines.test_vines import known_table

ROOT = Path(__file__).parents[2]
WORK = """
import numpy as np, jaxcop as jc
jc.enable_compile_cache()
models = jc.Mixture([0.3, 0.3, 0.4], jc.Normal(np.linspace(1, 2, 200)[:, None] * [0, 1, 2]))
x, y = np.arange(200 * 400).reshape(200, -1) % 3, np.random.default_rng(0).normal(size=(200, 400))
piled = np.maximum(x + y, np.linspace(-9, 1, 200)[:, None])
fits = jc.fit_many(x, piled, FAMILIES).to_frame().sort_values(["pair", "family", "rotation"])
results = {
    "kl": jc.project(models, FAMILIES).to_frame()["kl"].to_numpy(),
    "loglik": fits["loglik"].to_numpy(),
    "se": np.concatenate(fits["se"].tolist()),
    "beta": jc.EmpiricalBeta(y[0], y[1]).cdf(np.linspace(0, 1, 200), 0.4),
}
"""
REPORT = """
import pickle, sys
from tests.runtime.kept import signatures_of
used = {signature.device.id for signature in signatures_of("run_rounds")}
pickle.dump((used, results), sys.stdout.buffer)
"""


def same_results_under(environment, families):
    """Compare another process with this one. Returns the devices that it used."""
    work = WORK.replace("FAMILIES", repr(families))
    command = [sys.executable, "-c", work + REPORT]
    # No other test can use its kernels, so they are not worth optimising.
    flags = os.environ["XLA_FLAGS"] + " --xla_backend_optimization_level=0"
    environment = environment | {"XLA_FLAGS": flags, "JAXCOP_CACHE": "off"}
    output = subprocess.run(
        command, env=os.environ | environment, cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    used, theirs = pickle.loads(output.stdout)
    here = {}
    exec(work, here)
    for name, tolerance in {"kl": 1e-10, "loglik": 1e-10, "se": 1e-4, "beta": 1e-10}.items():
        np.testing.assert_allclose(theirs[name], here["results"][name], rtol=tolerance)
    return used


def test_three_devices_give_the_results_of_one():
    used = same_results_under({"JAX_NUM_CPU_DEVICES": "3"}, "gaussian")
    assert used == {0, 1, 2}


def test_jaxs_default_device_is_followed():
    script = """
import jax, jaxcop as jc
from jaxcop.runtime.devices import devices, in_float64
seen = in_float64(lambda: [own.id for own in in_float64(devices)()])
with jax.default_device(jax.devices()[1]):
    assert seen() == [1]
    with jc.compute_on("cpu:0"):
        assert seen() == [0]
with jax.default_device("cpu"):
    assert seen() == [0, 1]
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_a_missing_device_is_named():
    for name in ("cpu:99", "cpu:-1"):
        with pytest.raises(ValueError, match=f"no device '{name}'; JAX sees"), jc.compute_on(name):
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
    # A float32 product that does not ask for full precision would get TF32.
    for product in re.findall(r"stablehlo.dot_general.*xf32>", module):
        assert "precision = [HIGHEST, HIGHEST]" in product
    return module


def flat(function, *arrays):
    """The function on the leaves of its arguments, since an export cannot name their classes."""
    leaves, structure = jax.tree.flatten(arrays)
    return lambda *own: jax.tree.leaves(function(*structure.unflatten(own))), *leaves


@in_float64
def lower_rounds(family, form=Form.FAST):
    sizes = Sizes(tables=8, page_tables=8, page_tiles=64, bench=8)
    (plan,) = plan_pages(np.ones(1, int), sizes)

    def rounds(page, problems):
        with inlined(), workspace(family, sizes) as space:
            space.load(problems)
            space.send(page, Orders())
            return space.optima()

    params = np.zeros((8, 4, 1, len(family.parameters)))
    problems = Problems(np.zeros((8, 4, 1), bool), params, np.zeros((8, 4, 1)))
    arrays = plan.page(Tiles.zeros(64, form, np)), problems
    return assert_lowers_for_cuda(*flat(rounds, *arrays))


@pytest.mark.parametrize("family", BUILT_IN, ids=lambda family: family.name)
def test_every_family_lowers_for_cuda(family, monkeypatch):
    def methods(params, u):
        c = jc.Copula(family.name, params, 90)
        points = [method(u, u) for method in (c.cdf, c.logpdf, c.hfunc1, c.hinv2)]
        return points, c.log_cell(u / 2, u, u), c.tau(), c.spearman(), c.tail_dependence()

    assert_lowers_for_cuda(methods, np.array(TYPICAL[family.name], float), np.full(4, 0.3))
    monkeypatch.setenv("JAXCOP_BLOCKS", "gpu")
    # Independence is evaluated as a Gaussian copula.
    if family.parameters:
        lower_rounds(family)


@pytest.mark.parametrize("form", [Form.POINTS, Form.OWN_CUTS])
def test_every_form_lowers_for_cuda(form, monkeypatch):
    monkeypatch.setenv("JAXCOP_BLOCKS", "gpu")
    lower_rounds(jc.Copula("gumbel", 2).definition, form)


def test_every_other_kernel_lowers_for_cuda(monkeypatch):
    seen = {}
    call = Kernel.__call__

    def record(kernel, *arguments):
        arrays = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), np.result_type(x)),
            arguments[kernel.static :],
        )
        function = kernel.function
        # This kernel is one loop around many formulas.
        if function.__name__ == "_over_blocks":
            inner = arguments[0]
            while hasattr(inner, "function"):
                inner = inner.function
            function = getattr(inner, "formula", inner)
        seen[function] = partial(kernel.function, *arguments[: kernel.static]), *arrays
        return call(kernel, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Kernel, "__call__", record)
        jc.project(MODELS["E1"], "gumbel")
        x, y = MODELS["E1"].sample(jax.random.key(0), 10_000)
        jc.screen({"x": x, "z": y + x % 2 > 2, "y": y, "w": np.maximum(y + x, 3)}, "gumbel")
        jc.fit_uniforms(*np.random.default_rng(0).random((2, 50)), np.zeros(50), families="gumbel")
        jc.fit_vine(known_table(300, 0), families="gumbel").simulate(5)
        jc.fit_vine(known_table(300, 0)[["a", "d"]], families="gumbel").check()
        jc.EmpiricalBeta(x[:50], y[:50]).hfunc2(0.3, 0.4)
        jc.Copula("gumbel", 5).log_prob(jc.Place(0, 0.01), jc.Place(0.99, 1))
        predictors = jc.Predictors({"a": jc.Normal(), "g": [0.5, 0.5]}, 0.4)
        regression = jc.Regression(predictors, lambda x: x["a"] + x["g"], noise=jc.Normal())
        jc.project_vine(regression, "gaussian", order=["g", "a"])
    names = {function.__name__ for function in seen}
    assert {"_continuous", "_log_levels", "_tails_and_density"} <= names
    assert {"_fill", "_rules", "_spreads", "_point_tiles", "_own_tiles", "point_kernel"} <= names
    assert {"given_point", "_density", "_by_difference", "_by_quadrature"} <= names
    for function, *arrays in seen.values():
        assert_lowers_for_cuda(*flat(function, *arrays))


def test_the_traced_functions_lower_for_cuda():
    assert_lowers_for_cuda(lambda: jc.minimum_kl(MODELS["E1"], "gumbel_0").kl)
    for name in ("B1", "C1", "D7"):
        assert_lowers_for_cuda(
            lambda name=name: jc.kl_divergence(MODELS[name], jc.Copula("frank", 2))
        )


HARD = """
import jaxcop as jc
from tests.kl.test_projection import random_mixtures
frame = jc.project(random_mixtures(21004, 4, 1024)[[2, 394, 457, *range(12)]]).to_frame()
"""


def test_hasty_kernels_find_the_same_minima():
    report = """
import pickle, sys
from tests.runtime.kept import signatures_of
assert {signature.hasty for signature in signatures_of("run_rounds")} == {True}
pickle.dump(frame, sys.stdout.buffer)
"""
    environment = os.environ | {"JAXCOP_CACHE": "off", "JAXCOP_COMPILE": ""}
    command = [sys.executable, "-c", HARD + report]
    hasty = pickle.loads(subprocess.check_output(command, env=environment, cwd=ROOT))
    here = {}
    exec(HARD, here)
    both = hasty.merge(here["frame"], on=KEYS, validate="1:1")
    assert len(both) == len(hasty) and (both["status_x"] == both["status_y"]).all()
    np.testing.assert_allclose(both["kl_x"], both["kl_y"], atol=1e-8, rtol=0)
