import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from jaxcop.numerics import logspace
from jaxcop.runtime.fusion import compiling, emit, equations
from jaxcop.runtime.fusion.compiling import compile_for_cpu, fusion_enabled


def fused(function, *arguments, **options):
    return compile_for_cpu(function, arguments, fuse=True, **options)[1]


def forget_checks():
    compiling._passes_probe.cache_clear()
    compiling._accepts.cache_clear()


@pytest.fixture(autouse=True)
def fresh_checks(monkeypatch):
    """Each test makes the once-a-process checks anew, and leaves no verdict behind."""
    monkeypatch.delenv("JAXCOP_FUSION", raising=False)
    forget_checks()
    yield
    forget_checks()


def long_chain(x, row, square):
    def chain(y):
        for k in range(20):
            y = jnp.exp(-y * y) / (2 + row) + jnp.where(x > 0, y / 3, 1 * jnp.log1p(y * y + k))
        return y

    return jax.jvp(chain, (x,), (jnp.ones_like(x),))


def broadcasts(x, row, square):
    column = x[:, :1]
    whole = jnp.ones_like(x) * row, jnp.clip(2.0, column, column + 1) + jnp.zeros_like(x)
    return whole, column * row, square.sum(0)[:, None] - square, row[None, None] / 0.0, x


def reorderings(x, row, square):
    bits = lax.bitcast_convert_type(row, jnp.int32)
    turned = lax.reshape(square, square.shape, (1, 0))
    return bits + 1, turned * square, jnp.sort(x * x)[::-1] + x, x.ravel()[jnp.argsort(row)] / 2


def one_value_in_two_shapes(x, row, square):
    def joined(first, second):
        return jnp.concatenate([jnp.full(first, row[0]), jnp.full(second, row[1])])

    return joined(1, 3), joined(3, 1)


def sums_of_tangents(x, row, square):
    ones = jnp.ones_like(x)
    return jax.jvp(jnp.multiply, (x, ones), (ones, x))


def loops(x, row, square):
    short = lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) * row + i, x)
    scanned = lax.scan(lambda total, y: (total + jnp.exp(y), total * y), row, x)
    halved = lax.while_loop(lambda y: y.max() > 0.01, lambda y: y / 2, jnp.abs(x))
    return short, scanned, halved, lax.cond(x[0, 0] > 0, jnp.cos, jnp.tanh, square)


def two_precisions(x, row, square):
    return 2 * (x * row).astype(jnp.float32), x * row + 1


@pytest.mark.parametrize(
    "function",
    [
        long_chain,
        broadcasts,
        reorderings,
        one_value_in_two_shapes,
        sums_of_tangents,
        loops,
        two_precisions,
    ],
)
@pytest.mark.parametrize("hasty", [False, True])
def test_fusing_changes_no_result(function, hasty, caplog):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(3, 5)), rng.random(5), rng.normal(size=(4, 4))
    with jax.enable_x64(True):
        ours = fused(function, *arguments, hasty=hasty)(*arguments)
        plain = jax.jit(function)(*arguments)
    # A fallback would make this a comparison of the plain kernel with itself.
    assert fusion_enabled()
    assert "fuse" not in caplog.text
    assert jax.tree.structure(ours) == jax.tree.structure(plain)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, strict=True)


X = np.array([0.5, 1.0, 2.0], np.float32)
EXPECTED = np.exp(X) * X


def small(x):
    return jnp.exp(x) * x


def is_fused(function=small):
    """Compile a function that computes `small`, check its result, and tell which form it got."""
    lowered, compiled = compile_for_cpu(function, [X], fuse=True)
    assert isinstance(compiled, jax.stages.Compiled)
    np.testing.assert_allclose(compiled(X), EXPECTED, rtol=1e-6)
    return "reduce_precision" in lowered.as_text()


def fail(*arguments):
    raise AttributeError("JAX has changed")


def test_fusion_is_on_for_this_jax():
    assert fusion_enabled()
    assert is_fused()


def test_the_probe_passes_inside_a_trace_and_under_strict_settings():
    verdicts = []
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        jax.make_jaxpr(lambda: verdicts.append(fusion_enabled()))()
    assert verdicts == [True]


def test_the_environment_turns_fusion_off(monkeypatch, caplog):
    monkeypatch.setenv("JAXCOP_FUSION", "off")
    assert not fusion_enabled()
    assert not is_fused()
    assert "fuse" not in caplog.text


def test_a_rewrite_that_always_fails_turns_fusion_off(monkeypatch, caplog):
    monkeypatch.setattr(emit, "ordered_groups", fail)
    assert not fusion_enabled()
    assert not is_fused()
    assert caplog.text.count("JAX has changed") == 1


def test_a_rewrite_that_fails_for_one_function_falls_back(monkeypatch, caplog):
    assert fusion_enabled()
    monkeypatch.setattr(emit, "ordered_groups", fail)
    assert not is_fused()
    assert fusion_enabled()
    assert "JAX has changed" in caplog.text


def test_a_silent_misreading_turns_fusion_off(monkeypatch, caplog):
    monkeypatch.setattr(equations, "_adds_only_leading_axes", lambda equation: True)
    assert not fusion_enabled()
    assert "wrong result" in caplog.text
    assert not is_fused()


@pytest.mark.parametrize("probe_passed", [False, True])
@pytest.mark.parametrize("rejected", [["_FUSED_OPTIONS"], ["_FUSED_OPTIONS", "BLOCK_OPTIONS"]])
def test_rejected_compiler_options_fall_back(monkeypatch, rejected, probe_passed):
    if probe_passed:
        assert fusion_enabled()
    for name in rejected:
        monkeypatch.setattr(compiling, name, {"xla_no_such_option": True})
    assert not is_fused()
    assert fusion_enabled() == probe_passed


def test_the_fallback_is_compiled_with_the_simplifier(monkeypatch):
    def removable(x):
        return jnp.flip(jnp.flip(x))

    assert "reverse(" in fused(removable, X).as_text()
    monkeypatch.setattr(emit, "ordered_groups", fail)
    assert "reverse(" not in fused(removable, X).as_text()


def test_errors_of_the_function_surface_and_leave_it_fused(caplog):
    def picky(x):
        if x.ndim != 1:
            raise ValueError("x must be a vector")
        return small(x)

    with pytest.raises(ValueError, match="x must be a vector"):
        fused(picky, X[None])
    assert is_fused(picky)
    assert "fuse" not in caplog.text


@pytest.mark.parametrize("setting", ["on", "off"])
def test_arguments_can_be_donated(monkeypatch, setting):
    monkeypatch.setenv("JAXCOP_FUSION", setting)
    lowered, kernel = compile_for_cpu(small, [X], donated=[0], fuse=True)
    x = jnp.array(X)
    np.testing.assert_allclose(kernel(x), EXPECTED, rtol=1e-6)
    assert x.is_deleted()
    assert ("reduce_precision" in lowered.as_text()) == (setting == "on")


def test_importing_needs_none_of_the_internals_of_jax():
    script = """
import sys, jax
for name in ("jax.extend", "jax.extend.core", "jax.core", "jax.stages"):
    sys.modules[name] = None
del jax.core, jax.stages
import jaxcop.runtime.fusion.compiling
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (jnp.exp, mpmath.exp),
        (logspace.expm1, mpmath.expm1),
        (logspace.exprel, lambda x: mpmath.expm1(x) / x),
        (lambda x: logspace.log(jnp.abs(x)), lambda x: mpmath.log(abs(x))),
        (lambda x: logspace.log1mexp(-jnp.abs(x)), lambda x: mpmath.log1p(-mpmath.exp(-abs(x)))),
    ],
)
@pytest.mark.parametrize("hasty", [False, True])
def test_the_elementary_functions_are_exact_to_rounding(function, truth, hasty):
    sizes = np.r_[np.geomspace(1e-30, 700, 300), np.linspace(0.01, 3, 300)]
    x = np.r_[sizes, -sizes]
    with jax.enable_x64(True), mpmath.workdps(60):
        expected = [float(truth(mpmath.mpf(value))) for value in x]
        np.testing.assert_allclose(fused(function, x, hasty=hasty)(x), expected, rtol=1.5e-15)


def test_the_fast_exp_at_the_ends_of_its_range():
    x = np.array([-np.inf, -1e4, -750, 0, 710, 1e4, np.inf, np.nan])
    with jax.enable_x64(True):
        found = fused(jnp.exp, x)(x)
    np.testing.assert_array_equal(found, [0, 0, 0, 1, np.inf, np.inf, np.inf, np.nan])
