"""A GPU rounds the factors of a float32 product to TF32's three digits, unless it is told not to."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.pairs.spline.basis import KNOTS
from jaxcop.pairs.spline.curves import Curves


def spline(at):
    curves = Curves(jnp.array([0.4, 0.6]), at * jnp.ones((2, len(KNOTS))))
    copula = jc.SplineCopula(curves, np.array(1.0), np.array(0.0), ("converged",))
    return copula.cdf(at, at) + copula.log_prob(jc.Place(0.1, 0.4), at) + copula.sample(0, 1).sum()


def empirical_beta(at):
    copula = jc.EmpiricalBeta(*np.random.default_rng(0).normal(size=(2, 50)))
    return copula.cdf(at, at) + copula.pdf(at, at)


def minimiser(at):
    model = jc.Mixture([0.4, 0.6], jc.Normal(at * jnp.arange(2)))
    return jc.minimum_kl(model, "bb1_0", nodes=32).params.sum()


# These are the functions with products that compute in the precision of the user's trace.
@pytest.mark.parametrize("function", [spline, empirical_beta, minimiser])
def test_float32_products_and_their_gradients_ask_for_full_precision(function):
    export = jax.export.export(jax.jit(jax.value_and_grad(function)), platforms=["cuda"])
    products = re.findall(r"stablehlo.dot_general.*f32>", export(np.float32(0.3)).mlir_module())
    assert products
    assert [own for own in products if "precision = [HIGHEST, HIGHEST]" not in own] == []
