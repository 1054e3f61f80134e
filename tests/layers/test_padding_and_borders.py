"""Padding, borders and `Harmonic` in each layer of both APIs."""

import functools

import jax
import numpy as np
import pytest
from cases import random
from flax import nnx
from helpers import assert_close
from layer_cases import functional, randomised

import fedjax
from fedjax import Dirichlet, Harmonic, Neumann, Robin, linen

X, KEY = np.float32(random(2, 4, 5, 2)), jax.random.key(0)
INSIDE = np.s_[:, 1:5, 2:7]
SMALL = {"hidden": 3, "depth": 2}


def padded(x, value):
    return np.pad(x, [(0, 0), (1, 2), (2, 1), (0, 0)], constant_values=value)


VALID = padded(np.ones((1, 4, 5, 1), bool), False)[0, ..., 0]


class Shaded(fedjax.Model):
    def __init__(self, network):
        self.network = network

    def diffusivity(self, image, valid=None):
        return self.network(image, valid=valid) ** 2


def trained(api, name, options, arguments):
    """The layer as a function, with random parameters: fresh biases are zero, and hide much."""
    options = dict(options)
    output, wrap = options.pop("output"), options.pop("wrap", lambda module: module)
    if api == "linen":
        module = getattr(linen, name)(
            diffusivity=wrap(linen.ConvPredictor(output=output, **SMALL)), **options
        )
        variables = randomised(jax.eval_shape(module.init, KEY, X, *arguments), 0.5)
        return functools.partial(module.apply, variables)
    predictor = fedjax.nnx.ConvPredictor(2, output=output, **SMALL, rngs=nnx.Rngs(0))
    layer = getattr(fedjax.nnx, name)(2, diffusivity=wrap(predictor), **options)
    nnx.update(layer, randomised(functional(layer)[1], 0.5))
    return layer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("api", "name", "options"),
    [
        ("nnx", "Diffusion", {"output": "links", "cycles": 2}),
        ("linen", "Diffusion", {"output": "tensor", "cycles": 2}),
        ("nnx", "Diffusion", {"output": "scalar", "cycles": 1, "wrap": Shaded}),
        ("linen", "Inpaint", {"output": "scalar"}),
        ("nnx", "FilterDiffusion", {"output": "scalar", "filters": 1, "kernel_size": 3}),
    ],
)
def test_padding_does_not_change_a_layer_with_a_predictor(api, name, options):
    known = [X > 0.7] * (name == "Inpaint")
    layer = trained(api, name, options, known)
    alone = jax.jit(lambda: layer(X, *known))()
    known = [padded(mask, False) for mask in known]
    result = jax.jit(lambda x: layer(x, *known, valid=VALID))(padded(X, np.nan))
    assert_close(result[INSIDE], alone, 1e-5)


def test_padding_does_not_change_a_predictor():
    module = linen.ConvPredictor(**SMALL)
    apply = functools.partial(module.apply, randomised(jax.eval_shape(module.init, KEY, X), 0.5))
    assert_close(apply(padded(X, np.nan), valid=VALID)[INSIDE], apply(X), 1e-6)
    assert np.abs(apply(padded(X, 0))[INSIDE] - apply(X)).max() > 0.01


@pytest.mark.parametrize("boundary", ["reflect", "zero"])
@pytest.mark.parametrize("features", [2, 16])  # Many features have another internal order.
@pytest.mark.parametrize("guide", [None, X[0]], ids=["unguided", "shared guide"])
def test_a_predictor_gets_a_mask_that_fits_its_image(boundary, features, guide):
    x = np.ones((2, 4, 5, features), np.float32)
    valid = random(*x.shape) > 0.5 ** (1 / features)

    def predictor(image, valid):
        assert valid.shape == (*image.shape[:-1], 1)
        return 1.0 * valid

    layer = fedjax.nnx.Diffusion(features, diffusivity=predictor, boundary=boundary)
    for mask in (valid, valid[0].any(-1)):
        g = jax.jit(functools.partial(layer.current_diffusivity, guide=guide, valid=mask))(x)
        expected = mask if mask.ndim > 2 else mask[..., None]
        assert_close(*np.broadcast_arrays(np.asarray(g), 1.0 * expected), 0)


def call(api, name, options, *arguments):
    if api == "nnx":
        return getattr(fedjax.nnx, name)(1, **options)(*arguments)
    return getattr(linen, name)(**options).init_with_output(KEY, *arguments)[0]


@pytest.mark.slow
@pytest.mark.parametrize("api", ["nnx", "linen"])
@pytest.mark.parametrize("name", ["Diffusion", "Inpaint"])
def test_a_layered_wall_between_two_borders(api, name):
    """Row by row, a steady flux passes through resistances in series."""
    g = np.float32([1, 0.25, 0.5])
    options = {
        "diffusivity": Harmonic(np.tile(g, (2, 1))),
        "boundary": [Neumann(0.0), (Dirichlet(np.ones(2)), Robin(2.0, -1.0))],
    }
    x = np.zeros((1, 2, 3, 1), np.float32)
    if name == "Diffusion":
        result = call(api, name, {**options, "time": 99, "max_time": 100, "tolerance": 1e-4}, x)
    else:
        result = call(api, name, options, x, x > 0)
    flux = 2 / (np.sum(1 / g) + 1 / 2)
    expected = 1 - flux * (np.cumsum(1 / g) - 0.5 / g)
    assert_close(result[0, ..., 0], np.tile(expected, (2, 1)), 1e-4)


@pytest.mark.parametrize("api", ["nnx", "linen"])
def test_layers_without_links_between_pixels_refuse_what_needs_them(api):
    x = X[..., :1]
    for border in (Dirichlet(0), Neumann(1), Robin(1, 0)):
        with pytest.raises(ValueError, match=f"{type(border).__name__}.*use a Diffusion"):
            call(api, "FilterDiffusion", {"boundary": ["reflect", (border, "reflect")]}, x)
    for g in (Harmonic(0.5), lambda responses: Harmonic(responses)):
        with pytest.raises(TypeError, match=r"Harmonic.*to a Diffusion"):
            call(api, "FilterDiffusion", {"diffusivity": g}, x)
    for g in (Harmonic(0.5), 3):
        with pytest.raises(TypeError, match="GraphLaplacian"):
            call(api, "GraphDiffusion", {"diffusivity": g}, x, fedjax.GraphLaplacian([[0, 1]]))


@pytest.mark.parametrize("api", ["nnx", "linen"])
@pytest.mark.parametrize("name", ["Diffusion", "Inpaint"])
@pytest.mark.parametrize("output", ["links", "tensor"])
def test_a_diagonal_predictor_is_refused_beside_a_border_also_under_jit(api, name, output):
    def run(x):
        predictor = linen.ConvPredictor(output=output)
        if api == "nnx":
            zeros = jax.nn.initializers.zeros
            predictor = fedjax.nnx.ConvPredictor(
                1, output=output, kernel_init=zeros, rngs=nnx.Rngs(0)
            )
        options = {"diffusivity": predictor, "boundary": Dirichlet(0.0)}
        return call(api, name, options, x, *[x > 0.5, x] * (name == "Inpaint"))

    with pytest.raises(ValueError, match="output='scalar'"):
        jax.eval_shape(run, X[..., :1])
