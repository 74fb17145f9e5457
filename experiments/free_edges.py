"""The divergence that is left when the edges of a vine on two predictors may be any copulas.

The first tree is then exact. The last edge is P(U <= u | V = v) = Phi(G), where G is bilinear between
knots in the two normal scores, and rises with u. What it cannot remove is the cost of the vine's own
assumption, that this one copula serves every value of the first predictor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxcop as jc

U_KNOTS = np.linspace(-4.5, 4.5, 25)
V_KNOTS = np.linspace(-4, 4, 17)
SCORES = np.linspace(-5, 5, 81)
NOISE = np.linspace(-5, 5, 21)


def predictor_grid(model, order):
    """The values of the two predictors, the first down and the second across, and their weights."""
    first, second = order
    if isinstance(model, jc.Discriminant):
        reach = np.sqrt(np.diagonal(model.covariance, axis1=1, axis2=2)).max() * 1.1
        x = dict(zip(order, np.meshgrid(*[reach * SCORES] * 2, indexing="ij"), strict=True))
        points = np.stack([x[name] for name in model.names], axis=-1)
        classes = zip(model.weights, model.loc, model.covariance, strict=True)
        return x, sum(w * stats.multivariate_normal(*law).pdf(points) for w, *law in classes)
    rho = model.predictors.correlation[0, 1]
    spread = np.sqrt(1 - rho**2)
    shares = model.predictors.margins[model.names.index(first)]
    if isinstance(shares, jc.Normal):
        x = {first: SCORES[:, None], second: rho * SCORES[:, None] + spread * SCORES}
        return x, np.outer(*[stats.norm.pdf(SCORES)] * 2)
    fine = np.linspace(-5, 5, 401)
    cuts = special.ndtri(np.append(0, np.cumsum(shares)).clip(0, 1))
    levels = np.diff(special.ndtr((cuts[:, None] - rho * fine) / spread), axis=0)
    return {first: np.arange(len(shares))[:, None], second: fine}, levels * stats.norm.pdf(fine)


def score_of(p):
    return special.ndtri(np.clip(p, 1e-12, 1 - 1e-12))


def curve(params, u, v):
    """G and its slope in u."""
    rises = jnp.exp(params[1:])
    at_knots = params[0] + jnp.cumsum(rises, axis=0) - rises[: len(rises) // 2].sum(axis=0)
    at_knots = jnp.vstack([at_knots[0] - rises[0], at_knots])
    (i, s), (j, t) = (
        position(own, knots) for own, knots in [(u, U_KNOTS), (v.clip(-4, 4), V_KNOTS)]
    )
    low, high = ((1 - t) * at_knots[row, j] + t * at_knots[row, j + 1] for row in (i, i + 1))
    return low + s * (high - low), (high - low) / (U_KNOTS[1] - U_KNOTS[0])


def position(x, knots):
    steps = (x - knots[0]) / (knots[1] - knots[0])
    piece = jnp.clip(jnp.floor(steps), 0, len(knots) - 2).astype(int)
    return piece, steps - piece


@jax.jit
@jax.value_and_grad
def ordinal_loss(params, u, v, weight):
    up_to = jax.scipy.special.ndtr(curve(params, u, v)[0])
    q = jnp.diff(up_to, axis=-1, prepend=0, append=1)
    return -jnp.sum(weight * jnp.log(jnp.maximum(q, 1e-14)))


@jax.jit
@jax.value_and_grad
def continuous_loss(params, u, v, weight):
    score, slope = curve(params, u, v)
    return -jnp.sum(weight * (jnp.log(jnp.maximum(slope, 1e-6)) + (u**2 - score**2) / 2))


def table_of(model, order, seed):
    """The loss, its arguments, and the constant that makes it the divergence."""
    x, weight = predictor_grid(model, order)
    weight = weight / weight.sum()
    given_first = weight / weight.sum(axis=1, keepdims=True)
    v = score_of(np.cumsum(given_first, axis=1) - given_first / 2)[..., None]
    if model.categories:
        p = model.predict_proba(x)
        up_to = np.cumsum((given_first[..., None] * p).sum(axis=1, keepdims=True), axis=-1)
        weight = weight[..., None] * p
        return ordinal_loss, (score_of(up_to[..., :-1]), v, weight), special.xlogy(weight, p).sum()
    eta = model.log_prob(x, 1.0) - model.log_prob(x, 0.0) + 0.5
    # Each node shifts its rule at random, or the density's steps would be fitted to the rule.
    step = NOISE[1] - NOISE[0]
    noise = NOISE + step * np.random.default_rng(seed).uniform(-0.5, 0.5, (*eta.shape, 1))
    gaps = (eta[..., None] + noise)[..., None] - eta[:, None, None]
    below = np.einsum("ijkl,il->ijk", special.ndtr(gaps), given_first)
    density = np.einsum("ijkl,il->ijk", np.exp(-(gaps**2) / 2), given_first)
    weight = weight[..., None] * step * stats.norm.pdf(noise)
    constant = -(weight * (noise**2 / 2 + np.log(density))).sum()
    return continuous_loss, (score_of(below), v, weight), constant


def free_divergence(model, order):
    """The second predictor of `order` must be continuous, and any noise standard normal."""
    loss, table, _ = table_of(model, order, seed=0)
    start = np.full((len(U_KNOTS), len(V_KNOTS)), np.log(U_KNOTS[1] - U_KNOTS[0]))
    start[0] = 0

    def objective(params):
        value, gradient = loss(params.reshape(start.shape), *table)
        return float(value), np.ravel(gradient)

    _, fresh, constant = table_of(model, order, seed=1)
    with jax.enable_x64(True):
        options = {"maxiter": 300, "ftol": 1e-12, "gtol": 1e-8}
        found = optimize.minimize(
            objective, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return constant + float(loss(found.x.reshape(start.shape), *fresh)[0])
