"""`valid=` and `mass=` on graphs and matrices, in the functions and in the layers."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from flax import nnx
from jax.experimental.sparse import BCOO

import fedjax
from fedjax import GraphLaplacian
from fedjax.nnx import GraphDiffusion

U, VALID, MASS = np.float32([1, 0, np.nan]), np.array([True, True, False]), np.float32([1, 1, 0])
EDGES, PATH = np.array([[0, 1], [1, 2]]), np.float32([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
AT_TWO = [0.50916, 0.49084, np.nan]
OBTUSE = scipy.sparse.csr_array([[-0.8, 1, -0.2], [1, -2, 1], [-0.2, 1, -0.8]])
OPERATORS = {
    "graph": GraphLaplacian(EDGES),
    "normalised": GraphLaplacian(EDGES, normalize="symmetric"),
    "dense": PATH,
    "sparse": BCOO.fromdense(PATH, nse=9),
}


@pytest.mark.parametrize("traced", ["nothing", "valid", "all"])
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.slow
def test_links_to_invalid_rows_close(name, traced):
    def run(valid, operator=OPERATORS[name], mass=MASS, u=U):
        bounds = {"tau_max": 0.5, "min_mass": 1} if traced == "all" else {}
        return fedjax.evolve(operator, u, 2.0, valid=valid, mass=mass, tolerance=1e-5, **bounds)

    arguments = (VALID, OPERATORS[name], MASS, U) if traced == "all" else (VALID,)
    result = (run if traced == "nothing" else jax.jit(run))(*arguments)
    np.testing.assert_allclose(result, AT_TWO, atol=2e-5)
    if traced == "all":
        slopes = jax.jit(jax.grad(lambda a: run(*a)[0], allow_int=True))(arguments)
        floats = [x for x in jax.tree.leaves(slopes) if x.dtype == np.float32]
        assert all(np.isfinite(x).all() for x in floats)


def test_masked_arrays_series_and_nonlinear_operators():
    states = fedjax.trajectory(PATH, np.ma.masked_invalid(U), [0, 100])
    np.testing.assert_allclose(states, [U, [0.5, 0.5, np.nan]], atol=1e-3)
    operator = fedjax.Nonlinear(lambda u: GraphLaplacian(EDGES, 1 / (1 + jnp.diff(u) ** 2)))
    result = fedjax.evolve(operator, U, 100.0, valid=VALID, tau_max=0.5)
    np.testing.assert_allclose(result, [0.5, 0.5, np.nan], atol=1e-3)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="valid="):
        fedjax.evolve(PATH, np.ones(3), 1.0, mass=MASS)
    with pytest.raises(TypeError, match="is a function"):
        fedjax.evolve(lambda v: -v, U, 1.0, valid=VALID, tau_max=1)
    with pytest.raises(ValueError, match="for each row"):
        fedjax.evolve(PATH, U, 1.0, valid=VALID[:2])
    with pytest.raises(ValueError, match="one channel at a time"):
        fedjax.evolve(PATH, np.ma.masked_invalid(np.c_[U, MASS]), 1.0)
    with pytest.raises(ValueError, match="valid faces"):
        fedjax.evolve(OBTUSE, np.ones(3), 1.0, valid=[True, False, True])
    with pytest.raises(TypeError, match="needs a GraphLaplacian"):
        GraphDiffusion(1, diffusivity=nnx.Linear(2, 1, rngs=nnx.Rngs(0)))(np.ones((3, 1)), PATH)
    with pytest.raises(ValueError, match="max_degree"):
        jax.jit(lambda matrix: GraphDiffusion(1)(np.ones((3, 1)), matrix))(PATH)


def test_the_layers_take_a_mesh():
    x, mass = np.float32([[1], [0], [3]]), np.float32([1, 2, 0.5])
    expected = fedjax.evolve(OBTUSE, x, 2.0, mass=mass, tolerance=1e-5)
    twin = fedjax.linen.GraphDiffusion()
    traced = jax.jit(lambda a, m: GraphDiffusion(1, max_degree=2)(x, a, mass=m, min_mass=0.5))
    for result in (
        GraphDiffusion(1)(x, graph=OBTUSE, mass=mass),
        twin.init_with_output(jax.random.key(0), x[None], OBTUSE, mass=mass[None])[0][0],
        traced(BCOO.from_scipy_sparse(OBTUSE), mass),
    ):
        np.testing.assert_allclose(result, expected, atol=3e-4)


@pytest.mark.slow
def test_each_sample_has_its_own_valid_nodes():
    x, valid = np.stack([U, U[::-1]])[..., None], np.stack([VALID, VALID[::-1]])
    result = GraphDiffusion(1)(x, PATH, valid=valid, mass=np.float32(valid))
    np.testing.assert_allclose(result[..., 0], [AT_TWO, AT_TWO[::-1]], atol=1e-4)
    module = nnx.Sequential(nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.sigmoid)
    graph = GraphLaplacian([*EDGES, [-1, -1]], [1, 1, 0], normalize="random_walk")
    loss = nnx.jit(nnx.grad(lambda layer: layer(x, graph, valid=valid)[0, 0, 0]))
    slopes = loss(GraphDiffusion(1, diffusivity=module, fidelity=0.1))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


SHARDED = """
import jax, numpy as np, fedjax
from flax import nnx
jax.set_mesh(jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,)))
x = jax.device_put(np.float32([[[1], [0]]] * 2), jax.P("batch"))
graph = fedjax.GraphLaplacian([[0, 1]])
result = fedjax.nnx.GraphDiffusion(1)(x, graph)
assert np.allclose(np.asarray(result)[..., 0], [0.5092, 0.4908], atol=2e-4)
assert result.sharding.spec[0] == "batch"
module = nnx.Sequential(nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.sigmoid)
layer = fedjax.nnx.GraphDiffusion(1, diffusivity=module, fidelity=0.1, max_degree=1)
for graph in graph, fedjax.GraphLaplacian([[[0, 1]]] * 2):
    loss = lambda layer, x: (layer(x, graph, valid=np.ones((2, 2), bool)) ** 2).sum()
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(nnx.jit(nnx.grad(loss))(layer, x)))
"""


@pytest.mark.slow
def test_the_layer_on_an_explicit_mesh():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
