"""Calls in which a transformation or a cache could change a result unnoticed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import CASES, EDGES, laplacian, random
from helpers import assert_close
from jax import export, lax
from scipy import linalg

import fedjax

U, A = random(5, 6), laplacian(6)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def signed_gradient(sign, x):
    return x


signed_gradient.defvjp(lambda sign, x: (x, None), lambda sign, _, bar: (sign * bar,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def signed_tangent(sign, x):
    return x


signed_tangent.defjvp(lambda sign, x, dot: (x[0], sign * dot[0]))


@pytest.mark.slow
@pytest.mark.parametrize("signed", [signed_gradient, signed_tangent])
@pytest.mark.parametrize("place", ["diffusivity", "function", "operator"])
def test_functions_that_differ_only_in_their_derivative_stay_apart(signed, place):
    def loss(p, sign):
        def g(u):
            return 1 / (1 + signed(sign, p) * u**2)

        if place == "operator":
            return fedjax.evolve(lambda v: -signed(sign, p) * v, U, 1, tau_max=2, cycles=1).var()
        model = g if place == "diffusivity" else fedjax.PeronaMalik(0.3, function=g)
        return fedjax.diffuse(U, 1, diffusivity=model, cycles=1).var()

    up, down = jax.grad(loss)(0.5, 1.0), jax.grad(loss)(0.5, -1.0)
    assert abs(up) > 1e-4
    assert_close(down, -up, 1e-8)


@pytest.mark.parametrize("time", [4, 100])
def test_differentiating_keeps_the_value_beside_a_bright_pixel(time):
    u = np.full((64, 64), 1e-3, np.float32)
    u[0, 0] = 1e6
    value, _ = jax.vjp(lambda u, g: fedjax.diffuse(u, time, diffusivity=g), u, 1.0)
    assert value[-1, -1] == pytest.approx(1e-3, rel=1e-5)


LINEAR = {
    "matrix": lambda u: fedjax.evolve(A, u, 3),
    "graph, tolerance": lambda u: fedjax.evolve(fedjax.GraphLaplacian(EDGES), u, 3, tolerance=1e-5),
    "mass": lambda u: fedjax.evolve(A, u, 3, mass=0.5 + random(6)),
    "trajectory": lambda u: fedjax.trajectory(A, u, [1, 3])[1],
    "scale space": lambda u: fedjax.scale_space(u, [1, 3], boundary="zero")[1],
    "inpaint": lambda u: fedjax.inpaint(u, np.arange(6) % 3 == 1),
    "steady_state": lambda u: fedjax.steady_state(u, fixed=np.arange(6) % 3 == 1),
    "fast_jacobi": lambda u: fedjax.fast_jacobi(np.eye(6) - A, u),
}


@pytest.mark.slow
@pytest.mark.parametrize("function", LINEAR.values(), ids=LINEAR)
def test_a_linear_map_transposes(function):
    u, v = np.float32(random(6)), np.float32(random(6, seed=1))
    assert_close(np.dot(jax.linear_transpose(function, u)(v)[0], u), np.dot(v, function(u)), 1e-5)


def test_gmres_runs_over_evolve():
    def forward(u):
        return fedjax.evolve(A, u, 0.3, tolerance=1e-5)

    solution, _ = jax.scipy.sparse.linalg.gmres(forward, jnp.asarray(U[0]), tol=1e-6)
    assert_close(solution, linalg.expm(-0.3 * A) @ U[0], 1e-4)


@pytest.mark.parametrize("time", [2, 60])
def test_an_operator_may_use_a_named_axis(time):
    def loss(p, derivative):
        def run(u):
            options = {"tau_max": 2, "cycles": 2, "derivative": derivative}
            return fedjax.evolve(lambda v: p * (lax.pmean(v, "i") - 2 * v), u, time, **options)

        return jnp.sum(jax.vmap(run, axis_name="i")(U) ** 3)

    assert_close(jax.grad(loss)(0.02, "reversed") / jax.grad(loss)(0.02, "plain"), 1, 1e-4)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_strict_type_promotion(case):
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(lambda *x: case.run(*x).sum(), (0, 1))
        assert jax.eval_shape(gradient, case.u, case.p)[0].dtype == np.float32


@pytest.mark.parametrize("model", [None, fedjax.EdgeEnhancing(0.1)])
def test_strict_type_promotion_in_inpainting(model):
    u = random(40, 40)
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(lambda v: fedjax.inpaint(v, u > 0.5, diffusivity=model).sum())
        assert jax.eval_shape(gradient, u).dtype == np.float32


@pytest.mark.parametrize("shape", ["b, 64, 64", "b, h, w"])
def test_an_export_of_vmap_may_leave_sizes_open(shape):
    run, us = jax.jit(jax.vmap(lambda u: fedjax.diffuse(u, 2))), np.float32(random(3, 64, 64))
    exported = export.export(run)(jax.ShapeDtypeStruct(export.symbolic_shape(shape), np.float32))
    assert_close(exported.call(us), run(us), 1e-6)


@pytest.mark.parametrize("leaf", [True, None, 0, "label"])
@pytest.mark.parametrize("kind", [fedjax.PeronaMalik, fedjax.CoherenceEnhancing])
def test_a_models_structure_does_not_depend_on_its_leaves(kind, leaf):
    model = kind(jnp.array(0.1), presmooth=jnp.array(1.0))
    mapped = jax.tree.map(lambda _: leaf, model)
    assert jax.tree.structure(mapped, lambda x: x is None) == jax.tree.structure(model)


def test_optax_masks_a_model():
    model = fedjax.PeronaMalik(jnp.array(0.1), presmooth=jnp.array(1.0))
    masked = optax.masked(optax.scale(2), jax.tree.map(lambda leaf: bool(leaf > 0.5), model))
    assert_close(masked.update(model, masked.init(model))[0], (0.1, 2.0), 1e-7)
