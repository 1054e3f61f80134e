"""Predictors as Flax users write them act inside a layer as they do alone."""

import flax.linen as nn
import jax
import numpy as np
import pytest
from cases import GUIDE, random
from flax import nnx
from helpers import assert_close

import fedjax

X, KEY = np.float32(random(2, 5, 6, 2)), jax.random.key(0)
every_layer = pytest.mark.parametrize("kind", ["Diffusion", "FilterDiffusion"])
OPTIONS = {"Diffusion": {}, "FilterDiffusion": {"kernel_size": 3, "filters": 2}}


class LinenPredictor(nn.Module):
    """Batch statistics whose mode follows their collection, dropout, and a sown value."""

    @nn.compact
    def __call__(self, x):
        training = self.is_mutable_collection("batch_stats")
        x = nn.BatchNorm(use_running_average=not training, momentum=0.5)(nn.Dense(2)(x))
        x = nn.Dropout(0.5, deterministic=not training)(x)
        self.sow("intermediates", "features", x)
        return nn.sigmoid(x)


class Network(nn.Module):
    """One cycle reads its predictor once, so it may as well be called beforehand."""

    kind: str
    place: str

    @nn.compact
    def __call__(self, x):
        predictor = LinenPredictor(name="predictor")
        given = {"diffusivity": predictor}
        own = given if self.place == "constructor" else {}
        layer = getattr(fedjax.linen, self.kind)(
            cycles=1, frozen="contrast", name="layer", **OPTIONS[self.kind], **own
        )
        if self.place == "alone":
            given = {"diffusivity": predictor(layer.responses(x) if OPTIONS[self.kind] else x)}
        return layer(x, **{} if own else given)


@pytest.mark.slow
@every_layer
@pytest.mark.parametrize("place", ["constructor", "call"])
def test_an_inline_linen_predictor(kind, place):
    def outcomes(network):
        variables = network.init(KEY, X)
        collections = ["batch_stats", "intermediates"]
        trained = network.apply(variables, X, rngs={"dropout": KEY}, mutable=collections)
        evaluated = network.apply({**variables, **trained[1]}, X)
        return variables, trained, evaluated, network.apply(variables, X, mutable="intermediates")

    inside, alone = (
        jax.jit(outcomes, static_argnums=0)(Network(kind, p)) for p in (place, "alone")
    )
    assert jax.tree.structure(inside) == jax.tree.structure(alone)
    assert_close(inside, alone, 1e-5)


def test_a_linen_submodule_shared_from_setup():
    class Shared(nn.Module):
        inside: bool

        def setup(self):
            self.dense = nn.Dense(2)
            self.predictor = nn.Sequential([self.dense, nn.sigmoid])
            own = self.predictor if self.inside else 1.0
            self.layer = fedjax.linen.Diffusion(diffusivity=own, cycles=1)

        def __call__(self, x):
            return self.dense(self.layer(x, diffusivity=None if self.inside else self.predictor(x)))

    def gradient(module):
        return jax.grad(lambda v: module.apply(v, X).var())(module.init(KEY, X))

    assert_close(*(jax.jit(gradient, static_argnums=0)(Shared(b)) for b in (True, False)), 1e-6)


class NnxPredictor(nnx.Module):
    def __init__(self, features):
        self.linear = nnx.Linear(features, 2, rngs=nnx.Rngs(0))
        self.norm = nnx.BatchNorm(2, momentum=0.5, rngs=nnx.Rngs(0))
        self.dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(0))

    def __call__(self, x):
        x = self.dropout(self.norm(self.linear(x)))
        self.sow(nnx.Intermediate, "features", x)
        return nnx.sigmoid(x)


@pytest.mark.slow
@every_layer
@pytest.mark.filterwarnings("ignore:Using .Module.sow")  # Newer Flax prefers `nnx.capture`.
@pytest.mark.parametrize("place", ["constructor", "call"])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_stateful_nnx_predictor(kind, place, mode):
    def outcomes(place):
        predictor = NnxPredictor(4 if OPTIONS[kind] else 2)
        getattr(predictor, mode)()
        own = {"diffusivity": predictor} if place == "constructor" else {}
        layer = getattr(fedjax.nnx, kind)(2, cycles=1, **OPTIONS[kind], **own)

        @nnx.jit
        def run(layer, predictor):
            if place == "alone":
                predictor = predictor(layer.responses(X) if OPTIONS[kind] else X)
            return layer(X, diffusivity=None if own else predictor)

        return run(layer, predictor), nnx.state(predictor, nnx.Not(nnx.RngKey))

    assert_close(outcomes(place), outcomes("alone"), 1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda a: fedjax.nnx.Diffusion(2, time=a, diffusivity=fedjax.PeronaMalik(a / 10)),
        lambda a: fedjax.nnx.FilterDiffusion(2, time=a),
        lambda a: fedjax.nnx.GraphDiffusion(2, time=a),
    ],
)
def test_a_layer_built_under_a_trace_takes_the_state_of_one_that_was_not(build):
    graph, _ = nnx.split(nnx.eval_shape(lambda: build(jax.numpy.array([1.0, 2.0]))))
    layer = build(np.array([1.0, 2.0]))
    arguments = [X, fedjax.GraphLaplacian([[0, 1]])][: 1 + hasattr(layer, "current_graph")]
    assert_close(nnx.merge(graph, nnx.state(layer))(*arguments), layer(*arguments), 1e-6)


@pytest.mark.parametrize("guide", [GUIDE, GUIDE[..., 0]], ids=["colour", "grey"])
def test_a_batch_may_share_a_guide(guide):
    layer, x = fedjax.nnx.Diffusion(1, cycles=1), X[..., :1]
    assert_close(layer(x, guide=guide), layer(x, guide=np.stack([np.atleast_3d(guide)] * 2)), 1e-6)


def test_a_guide_with_a_channel_for_each_feature_draws_a_warning():
    x, apart = random(5, 6, 3), fedjax.PeronaMalik(0.25, coupled=False)
    with pytest.warns(UserWarning, match="coupled="):
        result = fedjax.nnx.Diffusion(3)(x, guide=GUIDE)
    assert_close(result, fedjax.nnx.Diffusion(3, diffusivity=apart)(x, guide=GUIDE), 0)
