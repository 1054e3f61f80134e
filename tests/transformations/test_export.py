import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, laplacian, random
from helpers import assert_close
from jax import export
from layer_cases import NNX, functional

import fedjax

U = random(40, 40)  # Large enough for the CPU's packed loop, which must not be exported.
B = np.eye(6) - laplacian(6)


def layer(name):
    apply, tree = functional(NNX[name]())
    return lambda x, tree: apply(tree, x), random(1, 6, 6, 2), tree


PROGRAMS = {
    **{name: functools.partial(lambda c: (c.run, c.u, c.p), case) for name, case in CASES.items()},
    **{f"layer, {name}": functools.partial(layer, name) for name in NNX},
    "large image": lambda: (lambda u, g: fedjax.diffuse(u, 20, diffusivity=g), U, U),
    "vmap": lambda: (jax.vmap(lambda u, t: fedjax.diffuse(u, t, max_time=1)), U, U[0]),
    "estimate_contrast": lambda: (lambda u, p: fedjax.estimate_contrast(p * u), U, 1.0),
    "fast_jacobi": lambda: (lambda b, matrix: fedjax.fast_jacobi(matrix, b), random(6), B),
    "inpaint": lambda: (lambda u, g: fedjax.inpaint(u, U > 0.5, diffusivity=g), U, U),
    "steady_state": lambda: (
        lambda source, g: fedjax.steady_state(
            U,
            diffusivity=fedjax.Harmonic(g),
            source=source,
            boundary=["periodic", (fedjax.Dirichlet(g[0]), fedjax.Neumann(0.1))],
        ),
        U,
        U,
    ),
    "nonlinear inpaint": lambda: (
        lambda u, p: fedjax.inpaint(u, U[0] > 0.5, diffusivity=fedjax.PeronaMalik(p)),
        U[0],
        0.1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_value_and_gradient_lower_for_accelerators(name):
    function, *arguments = PROGRAMS[name]()

    def both(*arguments):
        return function(*arguments), jax.grad(lambda *x: jnp.sum(function(*x) ** 2), (0, 1))(
            *arguments
        )

    exported = export.export(jax.jit(both), platforms=["cuda", "tpu"])(*arguments)
    assert export.deserialize(exported.serialize()).platforms == ("cuda", "tpu")
    text = exported.mlir_module()
    assert not re.search(r"[<x]f64>|@\w*callback", text)
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product


@pytest.mark.parametrize("name", ["default", "filters"])
@pytest.mark.slow
def test_a_serialised_layer_reloads_runs_and_differentiates(name):
    apply, tree = functional(NNX[name]())
    x, run = random(1, 33, 34, 2).astype(np.float32), jax.jit(lambda x: apply(tree, x))
    reloaded = export.deserialize(export.export(run)(x).serialize(vjp_order=1)).call
    ours, theirs = (jax.value_and_grad(lambda x, f=f: f(x)[0, 5, 5, 0])(x) for f in (reloaded, run))
    assert_close(ours, theirs, 1e-5)


def test_an_export_may_leave_the_batch_size_open():
    apply, tree = functional(NNX["default"]())
    shape = jax.ShapeDtypeStruct(export.symbolic_shape("batch, 33, 34, 2"), np.float32)
    exported = export.export(jax.jit(lambda x: apply(tree, x)))(shape)
    x = random(3, 33, 34, 2).astype(np.float32)
    assert_close(exported.call(x), apply(tree, x), 1e-5)
