"""The steady-state layer, and `fidelity` in it and in `inpaint`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from cases import random
from flax import nnx
from helpers import assert_close, assert_finite, directional_derivative, slow
from layer_cases import functional, randomised

import fedjax

X, GUIDE = np.float32(random(2, 9, 11, 2)), np.float32(random(2, 9, 11, 3, seed=1) / 10)
KNOWN = random(2, 9, 11, seed=2) > 0.8
HOLED = np.where(KNOWN[..., None], X, np.nan)


def with_predictor(output, channels=3, features=2):
    predictor = fedjax.nnx.ConvPredictor(
        channels, output=output, hidden=4, depth=1, rngs=nnx.Rngs(0)
    )
    return fedjax.nnx.Inpaint(features, diffusivity=predictor)


def pulled(matrix, u, fidelity):
    rates = np.diag(fidelity.ravel())
    return np.linalg.solve(rates - matrix, rates @ u.ravel()).reshape(u.shape)


def test_the_default_is_the_guided_filter_on_each_sample():
    model = fedjax.PeronaMalik(0.01, gradient="directional")
    options = {"diffusivity": model, "channel_axis": -1}
    expected = [
        fedjax.inpaint(x, k, guide=g, **options) for x, k, g in zip(X, KNOWN, GUIDE, strict=True)
    ]
    result = fedjax.nnx.Inpaint(2)(HOLED, KNOWN, GUIDE)
    assert_close(result, np.stack(expected), 1e-4)
    assert_close(result[KNOWN], X[KNOWN], 0)
    linen = fedjax.linen.Inpaint()
    variables = linen.init(jax.random.key(0), HOLED, KNOWN, GUIDE)
    assert_close(variables["params"], {"log_contrast": np.log([0.01, 0.01])}, 1e-6)
    assert_close(linen.apply(variables, HOLED, KNOWN, GUIDE), result, 0)


@pytest.mark.slow
def test_without_a_guide_the_model_reads_the_homogeneous_result():
    layer, smooth = with_predictor("links", 2), fedjax.nnx.Inpaint(2, diffusivity=1.0)(HOLED, KNOWN)
    guide = (smooth - smooth.min((1, 2), keepdims=True)) / np.ptp(smooth, (1, 2), keepdims=True)
    assert_close(layer(HOLED, KNOWN), layer(HOLED, KNOWN, guide), 1e-5)
    valid = random(9, 11) > 0.1
    in_millimetres = layer(np.where(valid[..., None], 1000 * HOLED, -9999), KNOWN, valid=valid)
    assert_close(in_millimetres[:, valid] / 1000, layer(HOLED, KNOWN, valid=valid)[:, valid], 1e-4)


def test_fidelity_and_its_derivatives_match_a_direct_solve(x64):
    u, known, g = np.float64(X[0, ..., 0]), KNOWN[0], random(9, 11, seed=3)
    matrix, trust, step = (
        ref.Grid(u.shape).isotropic(g),
        random(9, 11, seed=4),
        random(9, 11, seed=5),
    )
    trust[tuple(np.argwhere(known)[0])] = 0  # The gradient must still reach an ignored sample.

    def loss(u, trust):
        result = fedjax.inpaint(u, known, diffusivity=g, fidelity=trust, tolerance=1e-13)
        return jnp.sum(g * result), result

    arguments = (np.where(known, x, np.nan) for x in (u, trust))
    (u_bar, trust_bar), result = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*arguments)
    assert_close(result, pulled(matrix, u, trust * known), 1e-10)
    assert_close(np.sum(u_bar * step), np.sum(g * pulled(matrix, step, trust * known)), 1e-9)
    slope = directional_derivative(lambda c: np.sum(g * pulled(matrix, u, c * known)), trust, step)
    assert_close(np.sum(trust_bar * step), slope, 1e-6)


@pytest.mark.slow
def test_a_huge_fidelity_keeps_the_samples_and_a_bad_one_is_named():
    u, known = X[0, ..., 0], KNOWN[0]
    assert_close(fedjax.inpaint(u, known, fidelity=1e30), fedjax.inpaint(u, known), 1e-4)
    for fidelity, message in (-1.0, "fidelity must be"), (0.0, "Trust at least one"):
        with pytest.raises(ValueError, match=message):
            fedjax.inpaint(u, known, fidelity=fidelity)
    assert np.isnan(jax.jit(lambda c: fedjax.inpaint(u, known, fidelity=c))(-1.0)).all()


@pytest.mark.parametrize("fidelity", [None, slow(0.5)])
@pytest.mark.slow
def test_a_sample_without_known_pixels_leaves_its_batch_alone(fidelity):
    apply, parameters = functional(with_predictor("links"))

    @jax.jit
    def run(known, counted):
        def loss(parameters, x):
            result = apply(parameters, x, known=known, guide=GUIDE, fidelity=fidelity)
            return jnp.sum(counted[:, None, None, None] * (result - 1) ** 2), result

        return jax.grad(loss, (0, 1), has_aux=True)(parameters, HOLED)

    gradients, result = run(KNOWN & np.array([True, False])[:, None, None], np.ones(2))
    expected_gradients, expected = run(KNOWN, np.array([1.0, 0.0]))
    assert_close(result, np.stack([expected[0], 0 * X[1]]), 1e-5)
    assert_close(gradients, expected_gradients, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("output", [None, "links", "tensor"])
def test_any_parameters_converge_with_finite_gradients(output, optimised):
    x, guide = np.float32(random(2, 70, 67, 2)), np.float32(random(2, 70, 67, 3))
    known = random(2, 70, 67) > np.array([0.949, 0.85])[:, None, None]
    apply, parameters = functional(with_predictor(output) if output else fedjax.nnx.Inpaint(2))

    @jax.jit
    def run(parameters):
        result, pull_back = jax.vjp(
            lambda p, x: apply(p, x, known=known, guide=guide), parameters, x
        )
        return result, pull_back(1 + result)

    for seed, scale in enumerate([1, 3, 10, 100, 1e4, 1e30]):
        result, gradients = run(randomised(parameters, scale, seed))
        assert_finite((result, gradients))
        samples = np.where(known[..., None], x, np.nan)
        if output != "tensor":
            assert (result.min((1, 2)) == np.nanmin(samples, (1, 2))).all()
            assert (result.max((1, 2)) == np.nanmax(samples, (1, 2))).all()


@pytest.mark.parametrize("shape", [(200,), slow((6, 7, 66))], ids=str)
def test_scribbles_become_probabilities_in_one_and_three_dimensions(shape):
    labels = np.broadcast_to(np.arange(shape[-1]) * 20 // shape[-1], shape)
    known = np.broadcast_to(np.arange(shape[-1]) % 3 == 1, shape)
    layer = fedjax.nnx.Inpaint(20, ndim=len(shape))
    result = layer(np.eye(20)[labels] * known[..., None], known, labels[..., None] % 2 * 1.0)
    assert_close(result.sum(-1), np.ones(shape), 2e-3)
    assert (result.argmax(-1) == labels).all()


@pytest.mark.slow
def test_transformations_and_export():
    layer, valid = fedjax.nnx.Inpaint(2), random(9, 11) > 0.1

    def run(x, guide):
        return layer(x, KNOWN, guide, 2.0, valid)

    guides, compiled = np.stack([GUIDE, 2 * GUIDE]), jax.jit(run)
    expected = np.stack([compiled(X, guide) for guide in guides])
    assert_close(jax.vmap(run, (None, 0))(X, guides), expected, 1e-4)
    exported = jax.export.deserialize(jax.export.export(compiled)(X, GUIDE).serialize())
    assert_close(exported.call(X, GUIDE), expected[0], 1e-6)
    _, tangent = jax.jvp(lambda guide: run(X, guide), (GUIDE,), (GUIDE,))
    gradient = jax.grad(jax.checkpoint(lambda guide: jnp.sum(X * run(X, guide))))(GUIDE)
    assert float(np.sum(gradient * GUIDE)) == pytest.approx(float(np.sum(X * tangent)), rel=1e-2)
    (transposed,) = jax.linear_transpose(lambda x: run(x, GUIDE), X)(X)
    assert float(np.sum(transposed * X)) == pytest.approx(np.sum(X * expected[0]), rel=1e-4)


def test_a_masked_array_marks_the_gaps():
    layer = fedjax.nnx.Inpaint(2)
    assert_close(layer(np.ma.masked_invalid(HOLED), KNOWN, GUIDE), layer(X, KNOWN, GUIDE), 0)


def test_a_photograph_of_integers_as_the_guide_gets_a_warning():
    x, guide = random(6, 7, 1), np.uint8(255 * random(6, 7, 3))
    with pytest.warns(UserWarning, match="Divide a photograph by its peak"):
        fedjax.nnx.Inpaint(1)(x, x > 0.5, guide=guide)
    with pytest.warns(UserWarning, match="Divide a photograph by its peak"):
        jax.eval_shape(fedjax.linen.Inpaint().init, jax.random.key(0), x, x > 0.5, guide)
    own = fedjax.nnx.Inpaint(1, diffusivity=fedjax.PeronaMalik(3.0))
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda: own(x, x > 0.5, guide=guide))
