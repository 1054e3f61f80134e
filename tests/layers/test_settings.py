"""A layer's settings do what they say, whenever they are given, and its advice can be followed."""

import pickle

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import treescope
from cases import random
from flax import nnx
from helpers import assert_close

import fedjax
from fedjax import linen
from fedjax.nnx import (
    Conductance,
    ConvPredictor,
    Diffusion,
    FilterDiffusion,
    GraphDiffusion,
    Inpaint,
)

X, KEY = np.float32(random(2, 5, 6, 2)), jax.random.key(0)
every_timed_layer = pytest.mark.parametrize("kind", [Diffusion, FilterDiffusion, GraphDiffusion])


def predictor():
    return ConvPredictor(2, hidden=2, depth=1, rngs=nnx.Rngs(0))


@pytest.mark.parametrize("name", ["Diffusion", "FilterDiffusion", "Inpaint", "ConvPredictor"])
def test_linen_asks_for_ndim_by_keyword(name):
    kind = getattr(linen, name)
    with pytest.warns(UserWarning, match="ndim=3") as record:
        module = kind(3)
    assert len(record) == 1
    # Neither a keyword nor one of the copies that Flax makes draws a warning.
    assert module == kind(ndim=3) == module.clone() == pickle.loads(pickle.dumps(module))


@every_timed_layer
@pytest.mark.parametrize("frozen", [(), "time"])
def test_assigning_a_time_equals_building_with_it(kind, frozen):
    layer, built = kind(2, frozen=frozen), kind(2, frozen=frozen, time=[0.01, 3])
    layer.time = jnp.array([0.01, 3])
    assert_close(layer.current_time(), np.array([0.01, 3]), 1e-6)
    assert_close(nnx.state(layer), nnx.state(built), 1e-6)
    with pytest.raises(ValueError, match="max_time"):
        layer.time = 9.0
    assert_close(layer.current_time(), built.current_time(), 1e-6)


def test_a_time_can_be_set_through_a_network_under_jit_and_in_a_stack():
    network = nnx.Sequential(Diffusion(2), FilterDiffusion(2))
    network.set_attributes(time=0.5)
    assert_close([layer.current_time() for layer in network.layers], [np.full(2, 0.5)] * 2, 1e-6)

    stack = nnx.vmap(lambda _: Diffusion(2))(np.arange(3))
    nnx.jit(lambda stack, time: setattr(stack, "time", time))(stack, 0.25)
    assert_close(stack.current_time(), np.full((3, 2), 0.25), 1e-6)


@pytest.mark.parametrize("frozen", [(), "fidelity"])
def test_assigning_a_fidelity_takes_effect(frozen):
    layer = GraphDiffusion(2, fidelity=0.5, frozen=frozen)
    layer.fidelity = 0.125
    assert np.allclose(layer.current_fidelity(), 0.125)
    assert np.allclose(layer.current_time(), 2)


@pytest.mark.parametrize(
    ("build", "name", "value", "remedy"),
    [
        (lambda: Diffusion(2), "diffusivity", 0.5, "Build a new one"),
        (lambda: Diffusion(2, diffusivity=predictor()), "diffusivity", None, "Build a new one"),
        (lambda: Diffusion(2), "model", fedjax.PeronaMalik(1), "diffusivity="),
        (lambda: Diffusion(2), "frozen", "contrast", "frozen="),
        (lambda: Diffusion(2), "features", 3, "features="),
        (lambda: Diffusion(2), "param_dtype", jnp.float16, "param_dtype="),
        (lambda: Diffusion(2), "presmooth", 1.0, "setting of a model"),
        (lambda: Diffusion(2, learn="presmooth"), "presmooth", 1.0, "presmooth_logit"),
        (lambda: Inpaint(2), "contrast", 0.1, "log_contrast"),
        (lambda: Inpaint(2), "learn", "presmooth", "learn="),
        (lambda: FilterDiffusion(2), "contrast", 0.1, "log_contrast"),
        (lambda: FilterDiffusion(2), "filters", 3, "filters="),
        (lambda: FilterDiffusion(2), "spacing", 2.0, "time"),
        (lambda: GraphDiffusion(2), "fidelity", 0.5, "fidelity="),
        (predictor, "hidden", 8, "hidden="),
        (predictor, "output", "links", "output="),
        (Conductance, "knots", 4, "knots="),
    ],
)
def test_an_assignment_that_cannot_take_effect_is_refused(build, name, value, remedy):
    module = build()
    with pytest.raises(AttributeError, match=remedy):
        setattr(module, name, value)


@pytest.mark.parametrize("name", ["contrast", "presmooth"])
def test_the_advice_for_a_learned_number_sets_it(name):
    layer = Diffusion(2, learn="presmooth")
    with pytest.raises(AttributeError) as refusal:
        setattr(layer, name, 0.75)
    names = {"layer": layer, "jnp": jnp, "value": 0.75}
    exec(str(refusal.value).split("Set that: ")[1][:-1], names)
    assert np.allclose(getattr(layer.current_model(), name), 0.75)


def test_other_assignments_take_effect():
    layer, other = Diffusion(2, diffusivity=predictor()), lambda x: x[..., :1]
    settings = {"cycles": 1, "boundary": "periodic", "diffusivity": other}
    layer.set_attributes(**settings)
    assert_close(layer(X), Diffusion(2, **settings)(X), 0)


def test_a_subclass_may_use_the_names_that_the_layer_refuses():
    class Scaled(Diffusion):
        def __init__(self):
            super().__init__(2)
            self.features, self.contrast, self.param_dtype = 2, 3.0, jnp.float32

    assert Scaled().contrast == 3.0


@pytest.mark.filterwarnings("ignore::DeprecationWarning:treescope")  # Its own use of NumPy.
@pytest.mark.parametrize("show", [repr, treescope.render_to_text], ids=["repr", "display"])
def test_printing_shows_the_learned_values(show):
    model = fedjax.PeronaMalik(0.1, function=Conductance())
    layers = [Diffusion(1, diffusivity=model), Inpaint(1), FilterDiffusion(1)]
    network = nnx.Sequential(*layers, GraphDiffusion(1, fidelity=0.25))
    nnx.update(network, jax.tree.map(np.ones_like, nnx.state(network)))
    text = "".join(show(network).split())
    # 8 · sigmoid(1), exp(1) and sigmoid(1).
    assert text.count("[5.8485]") == 3
    assert text.count("[2.7183") == 3
    assert text.count("[0.73106]") == 1
    assert "time=2.0" not in text


def test_a_bound_linen_layer_prints_its_learned_values():
    def text(module, *names):
        assert "Learned" not in repr(module)
        return repr(module.bind({"params": dict.fromkeys(names, np.ones(1, np.float32))}))

    layer = linen.Diffusion(learn="presmooth")
    assert text(layer, "time_logit", "log_contrast", "presmooth_logit").endswith(
        "time = [5.8485], contrast = [2.7183], presmooth = [5.8485]"
    )
    assert text(linen.Inpaint(), "log_contrast").endswith("contrast = [2.7183]")
    assert text(linen.GraphDiffusion(fidelity=0.5), "fidelity_logit").endswith("[0.73106]")


@pytest.mark.parametrize("kind", [linen.Diffusion, linen.FilterDiffusion, linen.GraphDiffusion])
def test_linen_warns_that_an_assigned_time_is_only_the_initial_one(kind):
    with pytest.warns(UserWarning, match="frozen='time'"):
        kind().time = 0.01
    changed = kind().clone(time=0.01, frozen="time")
    trained = {"params": {"time_logit": np.ones(2)}}
    assert np.allclose(changed.apply(trained, method="current_time"), 0.01)


def test_a_layer_without_values_can_be_printed():
    assert "<learned>" in repr(nnx.eval_shape(lambda: Diffusion(2)))
    layer, texts = Diffusion(2), []
    nnx.jit(lambda traced: texts.extend([repr(traced), repr(layer)]))(layer)
    assert ["<learned>" in text for text in texts] == [True, False]


@pytest.mark.parametrize("name", ["Diffusion", "FilterDiffusion"])
def test_the_advice_about_a_tolerance_works_in_training(name):
    module = getattr(linen, name)(tolerance=1e-3)
    layer, x = getattr(fedjax.nnx, name)(1, tolerance=1e-3), X[..., :1]
    for call in (lambda: layer(x), lambda: module.init(KEY, x)):
        with pytest.raises(ValueError, match=r"raise cycles.*guide=x"):
            call()
    nnx.jit(nnx.grad(lambda layer, x: layer(x, guide=x).var())).trace(layer, x)


@pytest.mark.parametrize("name", ["Diffusion", "FilterDiffusion"])
def test_a_concrete_diffusivity_above_one_speeds_up_time(name):
    layer = getattr(fedjax.nnx, name)(2, tolerance=1e-5)
    assert_close(layer(X, diffusivity=2.0, time=1.0), layer(X, diffusivity=1.0, time=2.0), 1e-4)
    with pytest.raises(ValueError, match="diffusivity must be"):
        layer(X, diffusivity=-2.0)


@pytest.mark.parametrize("value", [2.0, fedjax.Tensor(2 * np.eye(2))])
def test_no_layer_advises_a_max_diffusivity(value):
    with pytest.raises(ValueError, match="a function must stay within 1") as refusal:
        Diffusion(2)(X, diffusivity=lambda u: value)
    assert "or raise" not in str(refusal.value)


def test_a_predictor_keeps_the_metadata_of_nnx_initializers():
    names, ones = (None, None, None, "model"), jax.nn.initializers.ones
    options = {
        "kernel_init": nnx.with_partitioning(ones, names),
        "bias_init": nnx.with_partitioning(ones, names[-1:]),
        "param_dtype": jnp.bfloat16,
        "rngs": nnx.Rngs(0),
    }
    mesh = jax.make_mesh((1,), ("model",), (jax.sharding.AxisType.Auto,))
    with jax.set_mesh(mesh):
        ours, theirs = ConvPredictor(2, depth=1, **options), nnx.Conv(2, 16, (3, 3), **options)
        assert jax.eval_shape(Diffusion(2, diffusivity=ours, cycles=1), X).shape == X.shape
    for own, other in [(ours.kernel_0, theirs.kernel), (ours.bias_0, theirs.bias)]:
        assert own.get_metadata() == other.get_metadata()
        assert (own[...].dtype, own[...].sharding) == (other[...].dtype, other[...].sharding)


def test_linen_layers_read_parameters_that_carry_metadata():
    names = (None, None, None, "model")
    boxed = linen.ConvPredictor(kernel_init=nn.with_partitioning(jax.nn.initializers.ones, names))
    module = linen.Diffusion(diffusivity=boxed, cycles=1)
    parameters = jax.eval_shape(module.init, KEY, X)["params"]
    assert parameters["diffusivity"]["kernel_0"].names == names
    assert jax.eval_shape(module.apply, {"params": parameters}, X).shape == X.shape
    own = {"params": {"time_logit": nn.Partitioned(jnp.zeros(2), ("model",))}}
    assert_close(module.apply(own, method="current_time"), np.full(2, 4.0), 1e-6)
