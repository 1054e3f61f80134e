"""What a researcher types first works, or is met with a warning that says what to type."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import laplacian, random
from flax import nnx
from helpers import assert_close, slow

import fedjax
from fedjax import PeronaMalik

U, X, KEY = random(6, 5, 2), random(3, 6, 5, 2), jax.random.key(0)
both_apis = pytest.mark.parametrize("api", ["nnx", "linen"])


def called(api, x, kind="Diffusion", call=None, **settings):
    call = call or {}
    if api == "nnx":
        return getattr(fedjax.nnx, kind)(x.shape[-1], rngs=nnx.Rngs(0), **settings)(x, **call)
    return getattr(fedjax.linen, kind)(**settings).init_with_output(KEY, x, **call)[0]


def traced(*arguments, **keywords):
    """Runs the checks of `called`, and compiles nothing."""
    return jax.eval_shape(lambda: called(*arguments, **keywords))


FUNCTIONS = {
    "diffuse": lambda **x: fedjax.diffuse(U, 2, boundary=("zero", "reflect"), cycles=1, **x),
    "simulate": lambda **x: fedjax.simulate(U, [0.5], max_step=0.25, **x),
    "steady_state": lambda **x: fedjax.steady_state(U, **x),
}


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("diffuse", (2,)),
        slow("diffuse", (6, 1, 1)),
        slow("diffuse", (1, 1, 1)),
        slow("simulate", (2,)),
        slow("steady_state", (2,)),
        slow("steady_state", (5, 1)),
    ],
)
def test_arrays_broadcast_as_in_numpy(name, shape):
    arrays = {
        key: 0.5 + random(*shape, seed=i) / 2
        for i, key in enumerate(["diffusivity", "fidelity", "target", "mass", "source"])
    }
    arrays["valid"] = random(*shape, seed=5) >= random(*shape, seed=5).min() + 1e-9 * (
        len(random(*shape).flat) > 1
    )
    for given in arrays, {**arrays, "valid": None}:
        full = jax.tree.map(lambda x: np.broadcast_to(x, U.shape), given)
        assert_close(*(FUNCTIONS[name](channel_axis=-1, **x) for x in (given, full)), 1e-5)


@pytest.mark.slow
def test_one_value_for_each_channel_goes_on_any_axis_and_on_a_packed_grid():
    u, g = random(2, 40, 36), np.array([0.2, 0.9])

    def variance(g):
        return fedjax.diffuse(
            u, 30, diffusivity=g, fidelity=g / 9, max_fidelity=1, channel_axis=0
        ).var()

    full = jax.value_and_grad(lambda g: variance(jnp.broadcast_to(g[:, None, None], u.shape)))
    assert_close(jax.value_and_grad(variance)(g), full(g), 1e-7)


@both_apis
def test_a_layer_takes_one_value_for_each_sample(api):
    each = np.array([0.1, 0.5, 1.0])[:, None, None, None]
    given = {"diffusivity": each, "fidelity": each, "time": 4 * each}
    full = jax.tree.map(lambda x: np.broadcast_to(x, X.shape), given) | {"time": 4 * each[:, 0, 0]}
    assert_close(called(api, X, call=given), called(api, X, call=full), 1e-6)


def test_rows_broadcast_too():
    a, u, mass = laplacian(6), random(6, 2), 1 + random(6)
    column = fedjax.evolve(a, u, 1.0, mass=mass[:, None], valid=np.ones((1, 1), bool))
    assert_close(column, fedjax.evolve(a, u, 1.0, mass=mass, valid=np.ones(6, bool)), 1e-7)


def test_a_shape_with_two_meanings_keeps_the_first_and_warns():
    u, g = random(2, 2), np.array([0.0, 1.0])
    with pytest.warns(UserWarning, match=r"read as \(2, 1\), and not as \(1, 2\)"):
        result = fedjax.diffuse(u, 1, diffusivity=g, channel_axis=-1)
    assert_close(result, fedjax.diffuse(u, 1, diffusivity=g[:, None], channel_axis=-1), 0)


@pytest.mark.parametrize(
    "kind",
    [
        np.asarray,
        slow(fedjax.Harmonic),
        slow(lambda g: fedjax.Tensor(g[..., None, None] * np.eye(2))),
    ],
)
@pytest.mark.parametrize(("scale", "spacing"), [(400.0, 20.0), (1e-14, 1e-7)])
def test_a_concrete_diffusivity_needs_no_bound_in_any_unit(kind, scale, spacing):
    u, g = U[..., 0], random(6, 5) / random(6, 5).max()
    result = fedjax.diffuse(u, 2, diffusivity=kind(scale * g), spacing=spacing)
    assert_close(result, fedjax.diffuse(u, 2, diffusivity=kind(g)), 1e-5)


@pytest.mark.slow
def test_nor_does_it_in_other_functions_in_layers_or_under_grad():
    u, known = U[..., 0], random(6, 5) > 0.5
    assert_close(fedjax.inpaint(u, known, diffusivity=2.0), fedjax.inpaint(u, known), 1e-5)
    assert_close(fedjax.scale_space(u, [1], diffusivity=2.0), fedjax.scale_space(u, [2]), 1e-6)
    for api in "nnx", "linen":
        doubled = called(api, X, diffusivity=1.0, max_time=16.0)
        assert_close(called(api, X, diffusivity=2.0), doubled, 1e-6)
    by_g = jax.grad(lambda g: fedjax.diffuse(u, 1, diffusivity=g).var())(2.0)
    assert_close(by_g, jax.grad(lambda t: fedjax.diffuse(u, t, max_time=2).var())(2.0), 1e-7)
    with pytest.raises(ValueError, match="beyond its bound 1"):
        fedjax.diffuse(u, 1, diffusivity=2.0, max_diffusivity=1.0)


@both_apis
def test_nor_does_it_in_a_bank_of_filters(api):
    options = {"kind": "FilterDiffusion", "kernel_size": 3}
    doubled = called(api, X, call={"diffusivity": 1.0}, max_time=16.0, **options)
    assert_close(called(api, X, call={"diffusivity": np.full(8, 2.0)}, **options), doubled, 1e-6)


@both_apis
def test_a_model_that_couples_many_features_unasked_warns(api):
    x = random(2, 4, 4, 5)
    with pytest.warns(UserWarning, match="all 5 channels.*coupled=False"):
        traced(api, x, diffusivity=pickle.loads(pickle.dumps(PeronaMalik(0.25))))
    traced(api, x, diffusivity=PeronaMalik(0.25, coupled=True))
    traced(api, x, diffusivity=PeronaMalik(0.25), call={"guide": x[..., :3]})
    assert PeronaMalik(0.25) == PeronaMalik(0.25, coupled=True)
    assert "coupled=True" in repr(PeronaMalik(0.25))


@both_apis
@pytest.mark.parametrize("kind", ["Diffusion", "FilterDiffusion", "Inpaint"])
def test_a_batch_of_sequences_that_is_read_as_an_image_warns(api, kind):
    x = random(6, 7, 8)
    call = {"known": np.ones((1, 7, 1), bool)} if kind == "Inpaint" else {}
    with pytest.warns(UserWarning, match="ndim=1"):
        traced(api, x, kind, call)
    traced(api, x, kind, call, ndim=2)


@both_apis
def test_a_time_that_fits_the_batch_and_the_features_warns(api):
    x, time = X[:2], np.array([0.0, 1.0])
    with pytest.warns(UserWarning, match=r"time\[..., None\]"):
        traced(api, x, call={"time": time})
    traced(api, x, call={"time": time[None]})


def test_an_initial_value_is_no_part_of_a_layers_structure():
    def layers(time, value):
        model = PeronaMalik(value, coupled=False)
        graph = fedjax.nnx.GraphDiffusion(2, time=time, fidelity=value)
        return (
            fedjax.nnx.Diffusion(2, time=time, diffusivity=model),
            graph,
            fedjax.nnx.Inpaint(2, diffusivity=model),
        )

    a, b = layers(None, 0.2), layers([1.0, 3.0], 0.4)
    a[0].time = 1.0
    assert (a[0].time, b[0].time, b[1].fidelity) == (1.0, (1.0, 3.0), 0.4)
    assert hash(jax.tree.structure(a)) == hash(jax.tree.structure(b))
    mean = optax.incremental_update(pickle.loads(pickle.dumps(a)), b, 0.5)
    assert nnx.jit(lambda layer: layer.current_time())(b[0]).shape == (2,)
    assert_close(mean[0].current_contrast(), np.full(2, 0.08**0.5), 1e-6)
    frozen = [fedjax.nnx.Diffusion(2, time=time, frozen="time") for time in (1.0, 2.0)]
    assert jax.tree.structure(frozen[0]) != jax.tree.structure(frozen[1])


@both_apis
def test_messages_give_the_remedy_in_public_names(api):
    with pytest.raises(TypeError, match=r"^A call of Diffusion .* Diffusion\(spacing=...\)"):
        traced(api, X, call={"spacing": 2.0})
    with pytest.raises(TypeError, match="A call takes x, diffusivity"):
        traced(api, X, call={"mask": True})
    with pytest.raises(ValueError, match=r"max_time=largest_sigma\*\*2 / 2"):
        jax.jit(lambda sigma: fedjax.diffuse(U, sigma=sigma))(1.0)


def test_every_signature_can_be_read():
    for module in fedjax, fedjax.nnx, fedjax.linen:
        for name in module.__all__:
            public = getattr(module, name)
            for function in public, getattr(public, "__call__", public):  # noqa: B004
                for parameter in inspect.signature(function).parameters.values():
                    assert len(str(parameter)) < 100 or parameter.name == "parent", (
                        name,
                        parameter,
                    )


@pytest.mark.slow
def test_the_trained_models_do_not_drop_a_mask():
    depth = np.ma.masked_equal(np.where(random(16, 16) > 0.1, 2.0, -999), -999)
    with pytest.raises(TypeError, match="masked"):
        fedjax.pretrained.denoise(depth)
    dense = fedjax.pretrained.complete_depth(depth, np.ones((16, 16), bool), np.zeros((16, 16)))
    assert_close(dense, np.full((16, 16), 2.0), 0)
