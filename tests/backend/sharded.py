"""Tests that need four devices. test_sharding.py runs them in a process of their own."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import gram, random
from helpers import assert_close, slow
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from layer_cases import NNX, functional

import fedjax
from fedjax._solvers.multigrid import COARSEST

X = random(4, 16, 6, 2).astype(np.float32)
KNOWN = random(16, 6) > 0.5


def batched(function):
    return lambda p, x: jax.vmap(lambda u: function(p, u))(x), np.float32(0.3)


def diffusion(options):
    return batched(lambda p, u: fedjax.diffuse(u, 3, channel_axis=-1, cycles=2, **options(p, u)))


def estimated(p, u):
    contrast = p * fedjax.estimate_contrast(u, channel_axis=-1, presmooth=0)
    return {"diffusivity": fedjax.PeronaMalik(contrast, presmooth=1), "valid": random(16, 6) > 0.1}


def simulation(p, u):
    return fedjax.simulate(
        u,
        [0.5, 1.5],
        diffusivity=fedjax.Harmonic(p * np.float32(random(16, 6))),
        source=lambda u, t: p * u * (1 - u),
        boundary=[(fedjax.Dirichlet(lambda t: p * t), fedjax.Robin(p, 0.5)), "periodic"],
        observe=lambda u: u.sum(0) / 16,
        channel_axis=-1,
        max_step=0.5,
    )


def steady_state(p, u):
    return fedjax.steady_state(
        u,
        diffusivity=fedjax.Harmonic(p + np.float32(random(16, 6))),
        source=p * u / 100,
        boundary=[(fedjax.Dirichlet(p), fedjax.Robin(p, 0.5)), "periodic"],
        channel_axis=-1,
    )


PROGRAMS = {
    "simulate": lambda: batched(simulation),
    "estimated contrast": lambda: diffusion(estimated),
    "function, periodic": lambda: diffusion(
        lambda p, _: {"diffusivity": lambda u: 1 / (1 + p * u**2), "boundary": "periodic"}
    ),
    "to a tolerance": lambda: diffusion(lambda p, _: {"diffusivity": p, "tolerance": 1e-5}),
    "inpaint": lambda: batched(lambda p, u: fedjax.inpaint(p * u, KNOWN, channel_axis=-1)),
    "steady_state": lambda: batched(steady_state),
    "evolve": lambda: batched(lambda p, u: fedjax.evolve(lambda v: -p * v, u, 3, tau_max=2)),
    "default layer": lambda: functional(NNX["default"]()),
    "predicted layer": lambda: functional(NNX["links"]()),
    "filter layer": lambda: functional(NNX["filters"]()),
}
every_program = pytest.mark.parametrize(
    "name", [name if name == "default layer" else slow(name) for name in PROGRAMS]
)


def value_and_gradient(function):
    def loss(p, x):
        result = function(p, x)
        return jnp.sum(result**2) / 100, result

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


@functools.cache
def on_one_device(name):
    function, p = PROGRAMS[name]()
    return function, jax.device_get(p), jax.device_get(value_and_gradient(function)(p, X))


@every_program
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["automatic", "explicit"])
def test_a_sharded_batch_and_spatial_axis(name, kind):
    function, p, expected = on_one_device(name)
    with jax.set_mesh(jax.make_mesh((2, 2), ("batch", "rows"), (kind, kind))):
        result = value_and_gradient(function)(p, jax.device_put(X, P("batch", "rows")))
    assert_close(result, expected, 1e-5)


@every_program
def test_shard_map_over_the_batch(name):
    function, p, expected = on_one_device(name)
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Auto,))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=(P(), P("batch")), out_specs=P("batch"))
    assert_close(value_and_gradient(mapped)(p, X), expected, 1e-5)


@pytest.mark.parametrize(
    ("kind", "spec", "takes_products"),
    [
        (AxisType.Explicit, P("devices"), True),
        (AxisType.Explicit, P(None, "devices"), False),
        (AxisType.Auto, P(None, "devices"), False),
    ],
)
def test_matrix_products_leave_a_sharded_spatial_axis_to_the_steps(kind, spec, takes_products):
    blurred = jax.vmap(lambda u: fedjax.diffuse(u, 30, tolerance=1e-5, channel_axis=-1))
    with jax.set_mesh(jax.make_mesh((4,), ("devices",), (kind,))):
        program = jax.make_jaxpr(blurred)(jax.device_put(X, spec))
    assert ("dot_general" in str(program)) == takes_products


@pytest.mark.slow
def test_eager_calls_on_an_explicit_mesh():
    layer = NNX["default"]()
    expected = layer(X), fedjax.scale_space(X[0], [1, 2], channel_axis=-1)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))):
        levels = fedjax.scale_space(jax.device_put(X[0], P("rows")), [1, 2], channel_axis=-1)
        result = NNX["default"]()(jax.device_put(X, P(None, "rows")))
    assert jax.typeof(result).sharding.spec[1] == "rows"
    assert_close((result, levels), jax.device_get(expected), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape", "model"),
    [
        (AxisType.Auto, (256, 128, 128), functools.partial(fedjax.PeronaMalik, presmooth=1)),
        (AxisType.Explicit, (256, 128, 128), fedjax.PeronaMalik),
        (AxisType.Auto, (2048, 2048), lambda p: fedjax.Tensor(p * gram(random(2, 2)))),
    ],
)
def test_a_sharded_volume_exchanges_only_halos(kind, shape, model):
    def compiled(devices):
        mesh = jax.make_mesh((devices,), ("rows",), (kind,), devices=jax.devices()[:devices])
        volume = jax.ShapeDtypeStruct(shape, np.float32, sharding=NamedSharding(mesh, P("rows")))
        run = value_and_gradient(lambda p, u: fedjax.diffuse(u, 9, diffusivity=model(p), cycles=1))
        with jax.set_mesh(mesh):
            return run.lower(0.3, volume).compile()

    two, four = compiled(2), compiled(4)
    assert "collective-permute" in four.as_text()
    assert not re.search("all-gather|all-to-all", four.as_text())
    assert (
        four.memory_analysis().temp_size_in_bytes < 0.6 * two.memory_analysis().temp_size_in_bytes
    )


@pytest.mark.slow
def test_the_inpaint_layer_with_a_coarse_grid_along_a_sharded_axis():
    apply, p = functional(fedjax.nnx.Inpaint(1, tolerance=1e-7))
    p, x = jax.device_get(p), np.float32(random(4, COARSEST + 8, 6, 1))

    def function(p, x):
        return apply(p, x, known=x > 0.8, guide=x / 30, fidelity=x)

    expected = jax.device_get(value_and_gradient(function)(p, x))
    with jax.set_mesh(jax.make_mesh((2, 2), ("batch", "rows"), (AxisType.Explicit,) * 2)):
        sharded = jax.device_put(x, P("batch", "rows"))
        compiled = value_and_gradient(function).lower(p, sharded).compile()
        assert_close(compiled(p, sharded), expected, 1e-4)
    assert not re.search(r",\S+ (all-gather|all-to-all)\(", compiled.as_text())  # Of an image.
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Auto,))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=(P(), P("batch")), out_specs=P("batch"))
    assert_close(value_and_gradient(mapped)(p, x), expected, 1e-4)
