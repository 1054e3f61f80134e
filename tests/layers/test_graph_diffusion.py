import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from cases import EDGES, graph_matrix, random
from flax import nnx
from helpers import assert_close, assert_finite
from layer_cases import functional, randomised

import fedjax
from fedjax import GraphLaplacian
from fedjax.nnx import GraphDiffusion

X, TIME = np.float32(random(6, 2)), np.array([0.5, 6.0])
every_normalisation = pytest.mark.parametrize("normalize", [None, "symmetric", "random_walk"])


def weighted(**options):
    module = nnx.Sequential(nnx.Linear(4, 1, rngs=nnx.Rngs(0)), nnx.sigmoid)
    return GraphDiffusion(2, diffusivity=module, time=TIME, fidelity=0.3, **options)


@every_normalisation
def test_it_matches_the_matrix_exponential_by_default(normalize):
    layer, graph = weighted(), GraphLaplacian(EDGES, random(7), normalize=normalize)
    ends = [np.hstack([X[a], X[b]]) for a, b in (EDGES.T, EDGES.T[::-1])]
    weights = random(7) * np.mean([layer.diffusivity(pair)[:, 0] for pair in ends], 0)
    assert_close(layer.current_graph(X, graph).weights, weights, 1e-6)
    matrix = ref.normalised(graph_matrix(weights, None), normalize)
    expected = ref.exponential(lambda u: matrix @ u - 0.3 * (u - X), X, TIME)
    assert np.linalg.norm(layer(X, graph) - expected) <= 1e-4 * np.linalg.norm(X)


@every_normalisation
def test_a_padded_batch_under_jit_equals_each_graph_alone(normalize):
    layer, small = weighted(max_degree=4), EDGES[:3]
    edges, x = np.stack([EDGES, np.pad(small, ((0, 4), (0, 0)))]), np.stack([X, 1 - X])
    run = nnx.jit(lambda layer, x, edges: layer(x, GraphLaplacian(edges, normalize=normalize)))
    result = run(layer, x, edges)
    assert_close(result[0], layer(X, GraphLaplacian(EDGES, normalize=normalize)), 2e-4)
    assert_close(result[1, :3], layer(1 - X[:3], GraphLaplacian(small, normalize=normalize)), 2e-4)
    assert_close(result[1, 3:], 1 - X[3:], 2e-4)


@every_normalisation
def test_any_parameters_are_stable_and_ordinary_ones_are_trained(normalize):
    (apply, tree), graph = functional(weighted()), GraphLaplacian(EDGES, normalize=normalize)
    run = jax.jit(jax.value_and_grad(lambda tree: jnp.sum(apply(tree, X, graph=graph) ** 2)))
    assert all(np.any(leaf) for leaf in jax.tree.leaves(run(tree)[1]))
    for seed in range(9):
        value, slopes = run(randomised(tree, [3, 100, 1e30][seed % 3], seed))
        assert_finite(slopes)
        assert value <= 1.001 * (X.size if normalize == "random_walk" else np.sum(X**2))


def test_linen_has_the_same_tree_and_result():
    graph, layer = GraphLaplacian(EDGES), weighted()
    module = nn.Sequential([nn.Dense(1), nn.sigmoid])
    twin = fedjax.linen.GraphDiffusion(module, time=TIME, fidelity=0.3)
    parameters = twin.init(jax.random.key(0), X, graph)["params"]
    assert parameters.keys() == functional(layer)[1].keys()
    nnx.update(layer.diffusivity.layers[0], parameters["diffusivity"]["layers_0"])
    assert_close(twin.apply({"params": parameters}, X, graph), layer(X, graph), 1e-6)
    for module in layer, twin.bind({"params": parameters}):
        assert_close(module.current_time(), TIME, 1e-6)
        assert np.allclose(module.current_fidelity(), 0.3)


def test_a_time_for_each_sample():
    layer, graph = GraphDiffusion(2), GraphLaplacian(EDGES)
    result = layer(np.stack([X, X]), graph, time=[[0], [2]])
    assert_close(result, np.stack([X, layer(X, graph)]), 1e-5)


def test_traced_edges_need_a_bound_that_holds():
    def run(**options):
        return jax.jit(lambda edges: GraphDiffusion(2, **options)(X, GraphLaplacian(edges)))(EDGES)

    with pytest.raises(ValueError, match="max_degree"):
        run()
    assert np.isnan(run(max_degree=2)).all()
