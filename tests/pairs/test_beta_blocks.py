import itertools

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.pairs.beta import windows
from jaxcop.pairs.beta.ranks import window_layout
from jaxcop.pairs.beta.windows import BlockShape, block_shape
from jaxcop.runtime.devices import wide_blocks


@pytest.fixture
def gpu_blocks(monkeypatch):
    monkeypatch.setenv("JAXCOP_BLOCKS", "gpu")


def bytes_needed(n, pairs):
    """The working memory for this many pairs of a point and a data set."""
    return pairs * window_layout(n).width * windows._BYTES_PER_RANK


def five_data_sets():
    a, noise = np.random.default_rng(0).normal(size=(2, 5, 200))
    return jc.EmpiricalBeta(a, a + noise)


def test_a_cpu_takes_small_blocks_of_one_data_set(monkeypatch):
    monkeypatch.delenv("JAXCOP_BLOCKS", raising=False)
    with jc.compute_on("cpu"):
        assert not wide_blocks()
        assert block_shape(1000, 10**6, 50) == BlockShape(points=32, data_sets=1)


def test_wide_blocks_fit_the_memory_and_the_work(gpu_blocks):
    sizes = itertools.product([3, 1000, 10**5, 10**8], [0, 1, 33, 1000, 10**7], [1, 7, 10**4])
    for n, point_count, set_count in sizes:
        block = block_shape(n, point_count, set_count)
        pairs = block.points * block.data_sets
        work = max(point_count, 1) * set_count
        assert 1 <= block.data_sets <= set_count
        assert bytes_needed(n, pairs) <= windows._MEMORY_BUDGET
        assert pairs <= max(2 * work, 64)
        assert pairs >= work or bytes_needed(n, 4 * pairs) > windows._MEMORY_BUDGET


def test_wide_blocks_have_few_shapes(gpu_blocks):
    assert len({block_shape(1000, count, 7) for count in range(1, 100_000, 13)}) <= 12


@pytest.mark.parametrize("method", ["cdf", "pdf", "hfunc1", "hfunc2"])
@pytest.mark.parametrize(
    ("capacity", "expected"),
    [(10_000, BlockShape(128, 5)), (256, BlockShape(128, 2)), (20, BlockShape(16, 1))],
    ids=["one block", "a data set left over", "many blocks"],
)
def test_wide_blocks_give_the_same_results(monkeypatch, method, capacity, expected):
    evaluate = getattr(five_data_sets(), method)
    u = np.linspace(0, 1, 11)[:, None]
    v = np.linspace(0, 1, 7)
    monkeypatch.delenv("JAXCOP_BLOCKS", raising=False)
    narrow = evaluate(u, v)

    monkeypatch.setenv("JAXCOP_BLOCKS", "gpu")
    monkeypatch.setattr(windows, "_MEMORY_BUDGET", bytes_needed(200, capacity))
    assert block_shape(200, u.size * v.size, 5) == expected
    with jax.enable_x64(True):
        traced = jax.jit(lambda u, v: evaluate(u, v))(u, v)
    for wide in (evaluate(u, v), traced):
        np.testing.assert_allclose(wide, narrow, rtol=1e-12, atol=1e-14, strict=True)


@pytest.mark.parametrize("blocks", ["", "gpu"])
def test_no_points_give_an_empty_result(monkeypatch, blocks):
    monkeypatch.setenv("JAXCOP_BLOCKS", blocks)
    assert five_data_sets().cdf(np.empty(0), 0.5).shape == (5, 0)


@pytest.mark.parametrize("blocks", ["", "gpu"])
def test_float32_matrix_products_ask_for_full_precision(monkeypatch, blocks):
    monkeypatch.setenv("JAXCOP_BLOCKS", blocks)
    copula = five_data_sets()
    u = np.full(40, 0.3, np.float32)
    exported = jax.export.export(jax.jit(lambda u: copula.cdf(u, u)), platforms=["cuda"])(u)
    products = [line for line in exported.mlir_module().splitlines() if "stablehlo.dot" in line]
    assert products
    for line in products:
        assert "xf32>" in line
        assert "precision = [HIGHEST, HIGHEST]" in line
