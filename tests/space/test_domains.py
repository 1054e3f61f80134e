"""Borders, masses and normalised graphs, against SciPy's matrix exponential."""

import itertools

import jax
import numpy as np
import pytest
import reference as ref
from cases import EDGES, gram, graph_matrix, laplacian, random
from helpers import assert_close, directional_derivative
from scipy import linalg, sparse

import fedjax

KINDS = "reflect", "periodic", "zero"
A, MASS, U = laplacian(6), 0.2 + 3 * random(6, seed=1), random(6, 2)


def line(size, kind):
    matrix = ref.Grid((size,), periodic=kind == "periodic").isotropic(1)
    return matrix - np.diag((kind == "zero") * (2 + np.diag(matrix)))


@pytest.mark.parametrize("boundary", [*itertools.permutations(KINDS, 2), ("zero", "zero")])
@pytest.mark.parametrize("shape", [(4, 5), (33, 40)])
def test_each_axis_has_its_own_border(boundary, shape, x64):
    u = random(*shape)
    rows, columns = map(line, shape, boundary)
    result = fedjax.diffuse(u, 3, boundary=boundary, spacing=(1, 2), tolerance=1e-12)
    assert_close(result, linalg.expm(3 * rows) @ u @ linalg.expm(3 / 4 * columns), 1e-10)


@pytest.mark.parametrize(
    "model",
    [fedjax.PeronaMalik(0.3), fedjax.Tensor(gram(random(2, 2)), stencil="sharp")],
    ids=["Perona-Malik", "tensor"],
)
def test_a_zero_border_is_a_frame_of_fixed_zeros(model):
    u, options = random(5, 6), {"diffusivity": model, "cycles": 2}
    frame = np.pad(np.zeros(u.shape, bool), 1, constant_values=True)
    expected = fedjax.diffuse(np.pad(u, 1), 2, fixed=frame, **options)[1:-1, 1:-1]
    assert_close(fedjax.diffuse(u, 2, boundary="zero", **options), expected, 1e-6)


def test_inpainting_towards_a_zero_border():
    result = fedjax.inpaint([9, 9, 3, 9], [False, False, True, False], boundary="zero")
    assert_close(result, np.array([1, 2, 3, 1.5]), 1e-5)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_masses_on_a_matrix(convert, x64):
    result = fedjax.evolve(convert(A), U, 4, mass=MASS, tolerance=1e-12)
    assert_close(result, linalg.expm(4 * A / MASS[:, None]) @ U, 1e-11)
    assert_close(MASS @ fedjax.evolve(convert(A), U, 400, mass=MASS), MASS @ U, 1e-11)


def test_the_gradient_in_traced_masses(x64):
    def run(mass):
        return fedjax.evolve(A, U, 9, mass=mass, min_mass=0.2, tolerance=1e-12)[0, 0]

    def expected(mass):
        return (linalg.expm(9 * A / mass[:, None]) @ U)[0, 0]

    slope = directional_derivative(expected, MASS, U[:, 1])
    assert_close(jax.grad(run)(MASS) @ U[:, 1], slope, 1e-8)
    assert np.isnan(jax.jit(run)(MASS / 10))


def test_a_nonlinear_model_keeps_the_weighted_sum():
    u, mass = random(5, 6), 0.1 + random(5, 6, seed=1)
    result = fedjax.diffuse(u, 9, diffusivity=fedjax.PeronaMalik(0.3), mass=mass, method="fsi")
    assert_close(np.sum(mass * result), np.sum(mass * u), 1e-5)


@pytest.mark.parametrize("normalize", ["symmetric", "random_walk"])
@pytest.mark.parametrize("traced", [False, True])
def test_a_normalised_graph_with_an_isolated_node(normalize, traced, x64):
    def run(edges, weights):
        graph = fedjax.GraphLaplacian(edges, weights, normalize=normalize)
        return fedjax.evolve(graph, u, 5, tolerance=1e-12)

    def expected(weights):
        matrix = np.pad(graph_matrix(weights, None), (0, 1))
        return linalg.expm(5 * ref.normalised(matrix, normalize)) @ u

    u, weights, step = random(7), 50 * random(7), random(7, seed=1)
    assert_close((jax.jit(run) if traced else run)(EDGES, weights), expected(weights), 1e-11)
    slope = jax.grad(lambda weights: run(EDGES, weights)[0])(weights) @ step
    assert_close(slope, directional_derivative(expected, weights, step)[0], 1e-8)


def test_a_normalised_star_takes_the_steps_of_radius_two():
    star, u = np.stack([np.zeros(50, int), np.arange(1, 51)], 1), random(51)
    graph = fedjax.GraphLaplacian(star, normalize="symmetric")
    assert_close(
        fedjax.evolve(graph, u, 7), fedjax.evolve(graph(np.eye(51)), u, 7, tau_max=1), 1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fedjax.diffuse(U, 1, boundary=("zero",) * 3), "boundary"),
        (lambda: fedjax.diffuse(U, 1, boundary=("zero", "wrap")), "'periodic'"),
        (lambda: fedjax.diffuse(U, 1, mass=0 * U), "mass.*positive"),
        (lambda: fedjax.evolve(A, U, 1, mass=-MASS), "mass.*positive"),
        (lambda: fedjax.evolve(A, U, 1, mass=MASS[:2]), "each row"),
        (lambda: jax.jit(lambda m: fedjax.diffuse(U, 1, mass=m))(U), "min_mass"),
        (lambda: fedjax.GraphLaplacian(EDGES, normalize=True), "'symmetric'"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
