import jax
import numpy as np
import pytest
import reference as ref
from cases import EDGES, graph_matrix, laplacian, random
from helpers import assert_close
from jax.experimental import sparse as jax_sparse
from scipy import sparse

import fedjax

A, U = laplacian(6), random(6)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        sparse.csr_array,
        sparse.dia_matrix,
        jax_sparse.BCOO.fromdense,
        jax_sparse.BCSR.fromdense,
    ],
)
def test_a_concrete_matrix_gets_gershgorins_step_limit(convert):
    expected = ref.evolve(lambda _: A.__matmul__, U, 20, 2 / np.abs(A).sum(1).max())
    matrix = convert(A)
    assert_close(jax.jit(lambda u: fedjax.evolve(matrix, u, 20))(U), expected, 1e-5)


def test_a_zero_matrix_changes_nothing():
    assert_close(fedjax.evolve(sparse.csr_array((6, 6)), U, 5), U, 1e-7)


def test_a_state_dependent_matrix_with_fsi(x64):
    def matrix(u):
        return A / (1 + u @ u)

    expected = ref.evolve(lambda u: matrix(u).__matmul__, U, 9, 0.5, method="fsi")
    result = fedjax.evolve(fedjax.Nonlinear(matrix), U, 9, tau_max=0.5, method="fsi")
    assert_close(result, expected, 1e-10)


def test_a_graph_finds_its_own_step_limit():
    weights = 3 * random(7)
    graph = fedjax.GraphLaplacian(EDGES, weights, max_weight=3)
    expected = ref.evolve(lambda _: graph_matrix(weights, None).__matmul__, U, 2, 2 / (3 * 6))
    assert_close(fedjax.evolve(graph, U, 2), expected, 1e-5)
