import jax
import numpy as np

from jaxcop.numerics.gauss import gauss_rules, jacobi_matrices


def test_a_rule_has_the_moments_of_its_measure():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3, 64))
    # A tight cluster with an outlier makes Lanczos repeat an eigenvalue; five points make it stop.
    x[1] = np.r_[0.05 * x[1, 1:], 1]
    x[2] = np.tile(x[2, :5], 13)[:64]
    share = rng.dirichlet(np.ones(64), 3)

    @jax.jit
    def rules(x, share):
        columns = [field.reshape(12, 16).T for field in (x, share)]
        return gauss_rules(jacobi_matrices(*columns, np.repeat(np.arange(3), 4), 16))

    with jax.enable_x64(True):
        nodes, weights = (np.asarray(field).T[:3] for field in rules(x, share))
    for degree in range(32):
        np.testing.assert_allclose(
            (weights * nodes**degree).sum(1), (share * x**degree).sum(1), atol=1e-12
        )
