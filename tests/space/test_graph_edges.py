"""Graphs at their extremes: hubs, tiny and zero weights, padding and repeats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import fedjax
from fedjax import GraphLaplacian

LEAVES = 50_000
STAR = np.stack([np.zeros(LEAVES, int), np.arange(1, LEAVES + 1)], 1)
AT_HUB = np.float32(np.arange(LEAVES + 1) == 0)
every_tracing = pytest.mark.parametrize("traced", ["nothing", "weights", "edges"])


def call(traced, function, edges, weights):
    edges, weights = np.asarray(edges), np.float32(weights)
    if traced == "weights":
        return jax.jit(lambda weights: function(edges, weights))(weights)
    return (jax.jit(function) if traced == "edges" else function)(edges, weights)


@pytest.mark.slow
@every_tracing
@pytest.mark.parametrize("derivative", ["reversed", "plain"])
def test_a_hub_rounds_neither_value_nor_gradient(traced, derivative):
    def run(edges, weights):
        graph = GraphLaplacian(edges, weights, normalize="random_walk")
        options = {"tolerance": 1e-4, "derivative": derivative}
        result, pull = jax.vjp(lambda u: fedjax.evolve(graph, u, 50.0, **options), AT_HUB)
        return result, pull(jnp.ones_like(result) / len(result))[0]

    result, slopes = call(traced, run, STAR, np.full(LEAVES, 0.3))
    assert np.abs(result - 0.5).max() < 2e-5
    assert abs(slopes[0] - 0.5) < 2e-5


@pytest.mark.parametrize("traced", [False, True])
def test_a_hub_in_a_sparse_matrix(traced):
    links = scipy.sparse.coo_array((np.ones(LEAVES), STAR.T), (LEAVES + 1,) * 2)
    degree = (links + links.T).sum(1)
    matrix = BCOO.from_scipy_sparse(links + links.T - scipy.sparse.diags_array(degree))

    def run(matrix):
        if traced:
            return fedjax.evolve(
                matrix, 1 - AT_HUB, 20 / LEAVES, tau_max=1 / LEAVES, tolerance=1e-5
            )
        return fedjax.evolve(matrix, AT_HUB, 50.0, mass=degree, tolerance=1e-4)

    result = (jax.jit(run) if traced else run)(matrix)
    assert np.abs(result - (LEAVES / (LEAVES + 1) if traced else 0.5)).max() < 1e-5


@every_tracing
@pytest.mark.parametrize("normalize", ["symmetric", "random_walk"])
@pytest.mark.parametrize("weights", [(1, 1e-16), (1, 1e-36), (1e30, 1), (1e-35, 1e-35)])
@pytest.mark.slow
def test_normalising_frees_each_components_scale(traced, normalize, weights):
    def run(edges, weights):
        graph = GraphLaplacian(edges, weights, normalize=normalize)
        return fedjax.evolve(graph, [1.0, -1, 1, -1], 2.5, tolerance=1e-5)

    result = call(traced, run, [[0, 1], [2, 3]], weights)
    np.testing.assert_allclose(result, np.exp(-5) * np.array([1, -1, 1, -1]), atol=2e-5)


@pytest.mark.parametrize("normalize", ["symmetric", "random_walk"])
def test_gradients_at_zero_and_tiny_weights(normalize):
    @jax.jit
    @jax.grad
    def slopes(weights):
        graph = GraphLaplacian([[0, 1], [1, 2], [3, 4]], weights, normalize=normalize)
        return fedjax.evolve(graph, jnp.arange(5.0) ** 2, 1.0)[0]

    assert not slopes(jnp.zeros(3)).any()
    ordinary, tiny = slopes(jnp.array([1, 0.5, 1])), slopes(jnp.array([1e-25, 5e-26, 1]))
    np.testing.assert_allclose(1e-25 * tiny, ordinary, rtol=1e-3)


@every_tracing
@pytest.mark.parametrize("normalize", [None, "symmetric"])
def test_an_edge_of_weight_zero_may_name_any_node(traced, normalize):
    def run(edges, weights):
        graph = GraphLaplacian(edges, weights, normalize=normalize)
        return fedjax.evolve(graph, [1.0, 0, 5], 2.0, tau_max=1, tolerance=1e-5)

    edges = [[0, 1], [-1, -1], [-1, 0], [1, 99]]
    np.testing.assert_allclose(call(traced, run, edges, [1, 0, 0, 0]), [0.5092, 0.4908, 5], 2e-4)
    if traced == "nothing":
        with pytest.raises(ValueError, match="weight 0"):
            run(edges, [1, 0, 1, 0])
    else:
        assert np.isnan(call(traced, run, edges, [1, 0, 1, 0])).all()


def test_the_remedy_for_repeats_keeps_edges_that_run_one_way():
    edges = np.array([[0, 1], [1, 0], [2, 1]])
    with pytest.warns(UserWarning, match=r"np.unique\(np.sort\(edges, axis=1\), axis=0\)"):
        GraphLaplacian(edges)
    assert np.unique(np.sort(edges, axis=1), axis=0).tolist() == [[0, 1], [1, 2]]
