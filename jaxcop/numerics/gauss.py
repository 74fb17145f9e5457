"""Gauss rules of discrete measures, many at a time: Lanczos, then Golub and Welsch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.numerics.quadrature import sum_rows
from jaxcop.numerics.unit import select

# For each node, on average.
_MOST_SWEEPS = 30
# An entry off the diagonal that is this small moves a weight by about as much.
_NEGLIGIBLE = 1e-14


class Jacobi(NamedTuple):
    """Symmetric tridiagonal matrices. off[i] joins rows i and i + 1, and the last is 0."""

    diagonal: Float[Array, "nodes measures"]
    off: Float[Array, "nodes measures"]


def jacobi_matrices(
    x: Float[Array, "width rows"],
    share: Float[Array, "width rows"],
    measure: Int[Array, " rows"],
    nodes: int,
) -> Jacobi:
    """The recurrence of the orthogonal polynomials of each measure, by Lanczos' method.

    Column i of `x` and `share` holds points and masses of the measure number measure[i], which is
    below the number of columns. The masses of a measure sum to 1.
    """

    def total(terms: Array) -> Array:
        return jax.ops.segment_sum(sum_rows(terms), measure, len(measure), indices_are_sorted=True)

    def advance(vectors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Jacobi]:
        current, previous = vectors
        # Both sums of a step come from one pass, since the vectors are normalised a step late.
        square = current * current
        # A measure with fewer points than nodes leaves nothing to normalise.
        norm = jnp.maximum(total(square), 1e-200)
        diagonal = total(square * x) / norm
        length = jnp.sqrt(norm)
        scaled = current * (1 / length)[measure][None]
        following = (x - diagonal[measure][None]) * scaled - length[measure][None] * previous
        return (following, scaled), Jacobi(diagonal, length)

    _, jacobi = lax.scan(advance, (jnp.sqrt(share), jnp.zeros_like(x)), length=nodes)
    # The length found in a step joins its row to the one before.
    return jacobi._replace(off=jnp.roll(jacobi.off, -1, axis=0).at[-1].set(0))


class _Matrix(NamedTuple):
    """A Jacobi matrix on its way to diagonal form, and the first row of the rotations so far.

    Each field is a list with an entry for each row, so that all arithmetic is elementwise.
    """

    diagonal: list[Array]
    off: list[Array]
    first_row: list[Array]


def _ql_sweep(matrix: _Matrix) -> _Matrix:
    """One QL step with Wilkinson's shift, made explicitly, so that a zero in `off` does no harm."""
    diagonal, off, row = map(list, matrix)
    half_gap = (diagonal[1] - diagonal[0]) / 2
    root = jnp.sqrt(half_gap**2 + off[0] ** 2) + 1e-300
    shift = diagonal[0] - off[0] ** 2 / (half_gap + jnp.where(half_gap < 0, -root, root))

    pivot = diagonal[-1] - shift
    cos = jnp.ones_like(shift)
    sin = jnp.zeros_like(shift)
    for i in reversed(range(len(diagonal) - 1)):
        entry = diagonal[i] - shift
        carried = cos * off[i]
        lowered = cos * pivot
        length = jnp.sqrt(pivot * pivot + off[i] * off[i])
        off[i + 1] = sin * length
        inverse = 1 / length
        cos = jnp.where(length > 0, pivot * inverse, 1)
        sin = jnp.where(length > 0, off[i] * inverse, 0)
        diagonal[i + 1] = lowered + sin * (cos * carried + sin * entry) + shift
        pivot = cos * entry - sin * carried
        row[i : i + 2] = cos * row[i] - sin * row[i + 1], sin * row[i] + cos * row[i + 1]
    diagonal[0] = cos * pivot + shift
    off[0] = sin * pivot
    return _Matrix(diagonal, off, row)


def _top_is_joined(matrix: _Matrix) -> Array:
    return jnp.abs(matrix.off[0]) > _NEGLIGIBLE


class _Deflation(NamedTuple):
    sweeps: Int[Array, ""]
    found: Int[Array, " measures"]  # the eigenvalues that have been split off
    matrix: _Matrix


def gauss_rules(
    jacobi: Jacobi,
) -> tuple[Float[Array, "nodes measures"], Float[Array, "nodes measures"]]:
    """The nodes, in no order, and the weights of each rule, for points of about unit size.

    They are the eigenvalues and the squared first entries of the eigenvectors. LAPACK would take
    the matrices one by one, and a kernel that calls it cannot be loaded from the cache on its own.
    """

    nodes = len(jacobi.off)

    def unfinished(loop: _Deflation) -> Array:
        return (loop.sweeps < _MOST_SWEEPS * nodes) & jnp.any(loop.found < nodes - 1)

    def sweep(loop: _Deflation) -> _Deflation:
        # A matrix that is done stays as it is, so that its rule does not depend on its neighbours.
        active = loop.found < nodes - 1
        matrix = select(active & _top_is_joined(loop.matrix), _ql_sweep(loop.matrix), loop.matrix)
        # The eigenvalue that has gathered in the top row goes to the bottom, where nothing joins it.
        splits = active & ~_top_is_joined(matrix)
        apart = matrix._replace(off=[jnp.zeros_like(matrix.off[0]), *matrix.off[1:]])
        turned = _Matrix(*([*rows[1:], rows[0]] for rows in apart))
        return _Deflation(loop.sweeps + 1, loop.found + splits, select(splits, turned, matrix))

    first_row = jnp.zeros_like(jacobi.off).at[0].set(1)
    matrix = _Matrix(list(jacobi.diagonal), list(jacobi.off), list(first_row))
    start = _Deflation(jnp.int32(0), jnp.zeros(jacobi.off.shape[1], jnp.int32), matrix)
    matrix = lax.while_loop(unfinished, sweep, start).matrix
    return jnp.stack(matrix.diagonal), jnp.stack(matrix.first_row) ** 2
