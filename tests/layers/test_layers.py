import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from cases import GUIDE, MASK, random
from flax import nnx
from helpers import assert_close, assert_finite, compilations, directional_derivative
from layer_cases import NNX, functional, randomised

import fedjax

X = random(2, 5, 6, 2)


def layer(**options):
    return fedjax.nnx.Diffusion(2, rngs=nnx.Rngs(0), **options)


def test_the_default_layer_is_perona_malik_for_each_feature(x64):
    apply, tree = functional(layer(param_dtype=float))
    tree = randomised(tree, 1)
    model = ref.perona_malik(np.exp(tree["log_contrast"]), coupled=False)
    time = 8 / (1 + np.exp(-tree["time_logit"]))
    expected = np.stack([ref.diffuse(x, time, model, max_time=8) for x in X])
    assert_close(apply(tree, X[None]), expected[None], 1e-10)


def test_the_filter_layer_and_its_gradient_match_the_reference(x64):
    def expected(kernel):
        model = ref.filter_bank(kernel, np.exp(tree["log_contrast"]))
        time = 8 / (1 + np.exp(-tree["time_logit"]))
        return ref.diffuse(X[0], time, model, cycles=2, max_time=8, radius=1, valid=valid)

    def loss(kernel):
        result = apply({**tree, "kernel": kernel}, X[0], valid=valid)
        return jnp.sum(result**2), result

    apply, tree = functional(NNX["filters"](param_dtype=float))
    tree, step, valid = randomised(tree, 1), random(3, 3, 4), np.arange(30).reshape(5, 6) != 7
    gradient, result = jax.jit(jax.grad(loss, has_aux=True))(tree["kernel"])
    assert_close(result, expected(tree["kernel"]), 1e-10)
    slope = directional_derivative(lambda k: np.sum(expected(k) ** 2), tree["kernel"], step)
    assert_close(np.sum(gradient * step), slope, 1e-7)


@pytest.mark.parametrize(("shape", "size"), [((40,), 7), ((12, 12), 5), ((4, 4, 4), 3)])
def test_the_filters_bound_holds_and_is_nearly_reached(shape, size):
    options = {"ndim": len(shape), "kernel_size": size, "filters": 3, "boundary": "periodic"}
    bank = fedjax.nnx.FilterDiffusion(1, rngs=nnx.Rngs(0), **options)
    basis, norms = np.eye(np.prod(shape)).reshape(-1, *shape, 1), []
    for seed, scale in enumerate([1e-6, 1, 1, 1e20]):
        bank.kernel[...] = randomised(bank.kernel[...], scale, seed)
        norms.append(np.linalg.norm(np.reshape(bank.responses(basis), (len(basis), -1)), 2))
    assert 0.8 < max(norms) <= 1


@pytest.mark.slow
def test_the_filters_have_a_second_derivative(x64):
    apply, tree = functional(NNX["filters"](ndim=1, param_dtype=float))

    @jax.jit
    @jax.grad
    def slope(t):
        return apply({**tree, "kernel": tree["kernel"] + t * step}, X).var()

    step, tree = randomised(tree["kernel"], 1, seed=1), randomised(tree, 1)
    assert_close(jax.jacfwd(slope)(0.0), (slope(1e-5) - slope(-1e-5)) / 2e-5, 1e-6)


def test_frozen_values_leave_the_parameters():
    model = fedjax.PeronaMalik([0.1, 0.3], function="charbonnier")
    assert set(functional(layer(frozen="time"))[1]) == {"log_contrast"}
    assert set(functional(layer(frozen="contrast"))[1]) == {"time_logit"}
    frozen = layer(diffusivity=model, time=[1, 2], frozen=("contrast", "time"))
    assert not functional(frozen)[1]
    assert_close(
        frozen(X[0]), ref.diffuse(X[0], [1, 2], ref.perona_malik([0.1, 0.3], "charbonnier")), 1e-5
    )
    learned = layer(diffusivity=model, time=[1, 2])
    assert_close(
        (learned.current_contrast(), learned.current_time()),
        (model.contrast, np.array([1, 2])),
        1e-6,
    )


def test_a_guide_and_masks_at_call_time():
    x, fixed = np.where(MASK[..., None], X, np.nan), random(5, 6) > 0.8
    result = np.asarray(layer(cycles=2)(x, guide=np.stack([GUIDE] * 2), valid=MASK, fixed=fixed))
    options = {"guide": GUIDE, "valid": MASK, "fixed": fixed, "cycles": 2, "max_time": 8}
    assert_close(
        result[1][MASK], ref.diffuse(x[1], 2, ref.perona_malik(0.25), **options)[MASK], 1e-5
    )


def test_a_predictor_sees_nothing_of_invalid_pixels():
    apply, tree = functional(NNX["scalar"]())

    def loss(tree, x):
        return jnp.sum(jnp.where(MASK[..., None], apply(tree, x, valid=MASK), 0) ** 2)

    run = jax.jit(jax.value_and_grad(loss))
    assert_close(run(tree, np.where(MASK[..., None], X, np.nan)), run(tree, X), 0)


def test_nnx_grad_reaches_a_predictor_as_plain_autodiff_does(x64):
    def gradient(derivative):
        loss = nnx.grad(lambda layer: jnp.sum(layer(X, derivative=derivative) ** 3))
        return nnx.jit(loss)(layer(diffusivity=predictor, cycles=2, param_dtype=float))

    predictor = fedjax.nnx.ConvPredictor(2, hidden=2, depth=1, param_dtype=float, rngs=nnx.Rngs(0))
    ours = gradient("reversed")
    assert_close(ours, gradient("plain"), 1e-10)
    assert all(np.any(leaf) for leaf in jax.tree.leaves(ours))


def test_an_nnx_predictor_may_have_state():
    norm, dropout = (
        nnx.BatchNorm(2, momentum=0.5, rngs=nnx.Rngs(0)),
        nnx.Dropout(0.5, rngs=nnx.Rngs(0)),
    )
    stateful = layer(diffusivity=nnx.Sequential(norm, dropout, nnx.sigmoid), cycles=2)
    step = nnx.jit(nnx.value_and_grad(lambda layer: jnp.sum(layer(X) ** 2)))
    first = step(stateful)
    assert_finite(first)
    assert_close(norm.mean[...], X.mean((0, 1, 2)) / 2, 1e-6)
    assert step(stateful)[0] != first[0]


def test_a_linen_predictor_may_have_state():
    parts = (
        nn.BatchNorm(use_running_average=False, momentum=0.5),
        nn.Dropout(0.5, deterministic=False),
    )
    stateful, key = (
        fedjax.linen.Diffusion(diffusivity=nn.Sequential([*parts, nn.sigmoid])),
        jax.random.key(0),
    )
    variables = stateful.init(key, X)
    assert_finite(variables)  # A leaked tracer could not be read.
    result, moved = stateful.apply(variables, X, rngs={"dropout": key}, mutable="batch_stats")
    assert_finite(result)
    assert_close(jax.tree.leaves(moved)[0], X.mean((0, 1, 2)) / 2, 1e-6)


def test_types():
    half = layer(dtype=jnp.bfloat16, param_dtype=jnp.float16)
    assert half.time_logit[...].dtype == jnp.float16
    assert jax.eval_shape(half, X).dtype == jnp.bfloat16


@pytest.mark.parametrize("name", ["default", "scalar", "filters"])
def test_a_second_eager_call_compiles_nothing(name):
    module = NNX[name]()
    module(X)
    with compilations() as seen:
        module(1 - X)
    assert not seen


def test_the_default_learns_on_images_and_on_unit_variance_features():
    apply, start = functional(fedjax.nnx.Diffusion(1, ndim=1, rngs=nnx.Rngs(0)))
    optimiser, rng = optax.adam(0.1), np.random.default_rng(0)
    signal, noise = np.repeat(rng.normal(size=(40, 1)), 10, 0), rng.normal(size=(400, 1))

    @jax.jit
    def step(tree, state, scale):
        def loss(tree):
            return jnp.mean((apply(tree, scale * (signal + 0.4 * noise)) / scale - signal) ** 2)

        value, gradient = jax.value_and_grad(loss)(tree)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(tree, updates), state, value

    for scale in 0.2, 1.0:
        tree, state, losses = start, optimiser.init(start), []
        for _ in range(40):
            tree, state, loss = step(tree, state, scale)
            losses.append(loss)
        assert losses[-1] < min(0.9 * losses[0], 0.4**2 / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layer()(X[..., :1]), "features=2"),
        (lambda: layer()(X[0, 0]), "ndim=2"),
        (lambda: layer(time=8), "Raise max_time"),
        (lambda: layer(time=[1, 2, 3]), "time has shape"),
        (lambda: layer(frozen="sigma"), "frozen.*'contrast'"),
        (lambda: layer(cycles=0), "cycles"),
        (lambda: layer(dtype=int), "dtype"),
        (lambda: layer(diffusivity=-3.0), "diffusivity"),
        (lambda: layer(max_time=1e30)(X), "limit"),
        (lambda: NNX["filters"](kernel_size=4), "odd"),
        (lambda: NNX["filters"]()(X, diffusivity=np.full(4, -2.0)), "diffusivity"),
        (lambda: fedjax.nnx.ConvPredictor(1, output="vector", rngs=nnx.Rngs(0)), "output"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
