"""JAX's debugging aids, scoped settings, static arguments, open sizes and mutable values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import EDGES, laplacian, random
from helpers import assert_close
from jax import export

import fedjax

U = np.float32(random(5, 6))
CALLS = {
    "diffuse": lambda u, t: fedjax.diffuse(u, t, max_time=1, cycles=1),
    "tensor": lambda u, t: fedjax.diffuse(u, 1, diffusivity=fedjax.EdgeEnhancing(t), cycles=2),
    "scale_space": lambda u, t: fedjax.scale_space(u * t, [0.5, 1], cycles=1),
    "graph": lambda u, t: fedjax.evolve(fedjax.GraphLaplacian(EDGES), u[0], t, max_time=1),
    "inpaint": lambda u, t: fedjax.inpaint(u * t, U > 0.3),
    "fast_jacobi": lambda u, t: fedjax.fast_jacobi(np.eye(6) - laplacian(6), u[0] * t),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_debug_nans_raises_no_false_alarm(call):
    with jax.debug_nans(), jax.disable_jit():
        assert np.isfinite(jax.grad(lambda t: call(U, t).var())(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.usefixtures("needs_float64")
def test_x64_may_be_enabled_inside_jit(call):
    def scoped(u):
        with jax.enable_x64():
            result = call(u.astype("float64"), 0.5)
            assert result.dtype == np.float64
            return result.astype("float32")

    if call is CALLS["inpaint"] and jax.__version_info__ < (0, 12):
        # This JAX cannot transpose a `pad` of float64 outside the scope, so there is no gradient.
        assert_close(jax.jit(scoped)(U), call(U, 0.5), 1e-3)
        return
    value, gradient = jax.jit(jax.value_and_grad(lambda u: scoped(u).var()))(U)
    expected = jax.jit(jax.value_and_grad(lambda u: call(u, 0.5).var()))(U)
    assert_close((value, gradient), expected, 1e-4)


def printing(x):
    jax.debug.print("{}", x.max())
    return 1 / (1 + x**2)


def test_printing_warns_only_in_a_gradient_that_did_not_ask_to_be_plain():
    def loss(u, **options):
        return fedjax.diffuse(u, 1, diffusivity=printing, cycles=1, **options).var()

    jax.eval_shape(loss, U)
    jax.eval_shape(jax.grad(lambda u: loss(u, derivative="plain")), U)
    with pytest.warns(UserWarning, match="jax.debug.print"):
        jax.eval_shape(jax.grad(jax.jit(loss)), U)


def test_a_call_that_prints_its_guide_still_transposes():
    def run(u):
        return fedjax.diffuse(u, 1, diffusivity=printing, guide=U, cycles=1)

    jax.eval_shape(jax.linear_transpose(run, U), U)


@pytest.mark.parametrize("contrast", [10, np.float32(10), np.int64(10), [10], (10.0,)])
@pytest.mark.parametrize(
    "kind", [fedjax.PeronaMalik, fedjax.EdgeEnhancing, fedjax.CoherenceEnhancing]
)
def test_a_model_of_plain_numbers_is_hashable(kind, contrast):
    assert len({kind(contrast), kind(contrast), kind(np.multiply(contrast, 2))}) == 2


def test_a_model_with_a_whole_number_is_a_static_argument():
    run = jax.jit(lambda u, model: fedjax.diffuse(u, 1, diffusivity=model), static_argnums=1)
    assert fedjax.PeronaMalik(10) == fedjax.PeronaMalik(10.0)
    assert_close(run(U, fedjax.PeronaMalik(10)), run(U, fedjax.PeronaMalik(10.0)), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"diffusivity": fedjax.PeronaMalik(0.1)},
        {"diffusivity": fedjax.PeronaMalik(0.1, presmooth=jnp.array(1.0))},
        {"diffusivity": fedjax.PeronaMalik(0.1, function=lambda r: 1 / (1 + r))},
        {"diffusivity": fedjax.EdgeEnhancing(0.1), "boundary": "periodic"},
        {"diffusivity": fedjax.CoherenceEnhancing(0.1)},
    ],
)
def test_a_model_exports_with_open_sizes(options):
    run = jax.jit(lambda u: fedjax.diffuse(u, 1, cycles=1, **options))
    exported = export.export(run)(jax.ShapeDtypeStruct(export.symbolic_shape("h, w"), np.float32))
    assert_close(exported.call(U), run(U), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda g: fedjax.diffuse(U, 1, diffusivity=lambda x: g[...] / (1 + x**2), cycles=1),
        lambda g: fedjax.evolve(lambda v: -g[...] * v, U, 1, tau_max=2),
    ],
)
def test_a_function_may_read_a_ref(call):
    assert_close(call(jax.new_ref(jnp.float32(0.5))), call(jnp.float32(0.5)), 1e-5)


def test_inpaint_refuses_a_ref_with_a_remedy():
    g = jax.new_ref(jnp.float32(0.5))
    with pytest.raises(TypeError, match="outside the function"):
        fedjax.inpaint(U, U > 0.3, diffusivity=lambda x: g[...] / (1 + x**2))
