import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcop.runtime.fusion import fused_jit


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


def loops(x, row, square):
    short = lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) * row + i, x)
    scanned = lax.scan(lambda total, y: (total + jnp.exp(y), total * y), row, x)
    halved = lax.while_loop(lambda y: y.max() > 0.01, lambda y: y / 2, jnp.abs(x))
    return short, scanned, halved, lax.cond(x[0, 0] > 0, jnp.cos, jnp.tanh, square)


@pytest.mark.parametrize("function", [long_chain, broadcasts, reorderings, loops])
def test_fusing_changes_no_result(function):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(3, 5)), rng.random(5), rng.normal(size=(4, 4))
    with jax.enable_x64(True):
        ours, plain = (jit(function)(*arguments) for jit in (fused_jit, jax.jit))
    assert jax.tree.structure(ours) == jax.tree.structure(plain)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, strict=True)
