"""`simulate` under JAX's transformations, with Flax modules, and with a term of the user's."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, random
from flax import nnx
from helpers import ROOT, assert_close, compilations, directional_derivative, run_python
from jax import export

import fedjax
from fedjax._core.pytree import pytree
from fedjax._equation.forcing import Forcing
from fedjax._terms.term import Term

pytestmark = pytest.mark.slow
CASE = CASES["simulate, reaction"]


def test_forward_mode_and_the_hessian_match_the_twin(x64):
    def first(p):
        return directional_derivative(lambda p: CASE.expected(CASE.u, p), p, 1, 1e-4)

    assert_close(jax.jacfwd(lambda p: CASE.run(CASE.u, p))(0.7), first(0.7), 1e-7)
    second = directional_derivative(first, 0.7, 1, 1e-3).sum()
    assert_close(jax.hessian(lambda p: CASE.run(CASE.u, p).sum())(0.7), second, 1e-5)


def test_two_vmaps_match_the_twin():
    us, ps = random(2, 7, 2), np.array([0.3, 0.5, 0.7])
    result = jax.vmap(jax.vmap(CASE.run, (0, None)), (None, 0))(us, ps)
    assert_close(result, np.array([[CASE.expected(u, p) for u in us] for p in ps]), 1e-5)


def test_a_serialised_simulation_reloads_runs_and_differentiates():
    case = CASES["simulate, large, offset"]
    u, g, run = np.float32(case.u), np.float32(case.p), jax.jit(case.run)
    reloaded = export.deserialize(export.export(run)(u, g).serialize(vjp_order=1)).call
    both = [jax.value_and_grad(lambda g, f=f: f(u, g)[0, 1, 1, 0])(g) for f in (reloaded, run)]
    assert_close(*both, 1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "grad"])
def test_a_later_call_compiles_nothing(transform):
    call = transform(lambda p: CASE.run(CASE.u, p).var())
    first, second = jnp.float32(0.5), jnp.float32(0.6)
    call(first)
    with compilations() as seen:
        call(second)
    assert not seen


def test_gradients_reach_flax_modules():
    def loss(network):
        functions = {"diffusivity": lambda u, t: nn.sigmoid(network(u)), "observe": network}
        functions["source"] = lambda u, t: 0.1 * jnp.tanh(network(u))
        return fedjax.simulate(CASE.u, [1], channel_axis=-1, max_step=0.5, **functions).var()

    module = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    weights = {"kernel": module.kernel[...], "bias": module.bias[...]}
    plain = jax.jacfwd(lambda w: loss(lambda u: u @ w["kernel"] + w["bias"][None]))(weights)
    assert abs(plain["kernel"]).min() > 1e-4
    assert_close(nnx.jit(nnx.grad(loss))(module), plain, 1e-6)
    linen = jax.grad(lambda w: loss(lambda u: nn.Dense(2).apply({"params": w}, u)))(weights)
    assert_close(linen, plain, 1e-6)


@pytree
class Radiation(Term):
    emissivity: jax.Array

    def forcing(self, moment):
        return Forcing(source=-self.emissivity * ((moment.u / 300) ** 4 - 1))


@pytree
class Cooling(Term):
    rate: jax.Array

    def forcing(self, moment):
        return Forcing(rate=self.rate, target=299 + jnp.sin(moment.t))


@pytest.mark.parametrize(
    ("term", "function"),
    [
        (Radiation, lambda p: lambda u, t: -p * ((u / 300) ** 4 - 1)),
        (lambda p: Cooling(p, max_rate=1), lambda p: lambda u, t: p * (299 + jnp.sin(t) - u)),
    ],
    ids=["radiation", "cooling"],
)
@pytest.mark.usefixtures("needs_float64")
def test_a_new_term_is_right_on_data_near_300(term, function):
    shape = 33, 34
    u, p, weights = 300 + 9 * random(*shape), random(*shape, seed=1), random(1, *shape)

    def both(source, dtype):
        def run(p):
            return fedjax.simulate(u.astype(dtype), [2], source=source(p), max_step=0.02)

        value, pull_back = jax.vjp(run, p.astype(dtype))
        return jax.device_get((value, pull_back(weights.astype(dtype))[0]))

    value, slope = both(term, np.float32)
    with jax.enable_x64():
        expected, expected_slope = both(function, np.float64)
    assert_close(value, expected, 1e-4)
    assert_close(slope, expected_slope, 1e-3 * abs(expected_slope).max())


def compare_with_forward_mode(shape, channel_axis=None):
    others = ["reflect"] * (len(shape) - 1 - (channel_axis is not None))

    def loss(u, g, p):
        readings = fedjax.simulate(
            u,
            [1.5, 6],
            diffusivity=fedjax.Harmonic(g),
            source=lambda u, t: p * u * (1 - u),
            boundary=[fedjax.Dirichlet(lambda t: p * t), *others],
            channel_axis=channel_axis,
            max_step=1.5,
        )
        return jnp.sum(random(2, *shape) * readings**2)

    arguments = random(*shape), random(*shape, seed=1), np.float64(0.1)
    gradients = jax.jit(jax.grad(loss, (0, 1, 2)))(*arguments)
    along = jax.jit(lambda *tangents: jax.jvp(loss, jax.device_put(arguments), tangents)[1])
    for k, gradient in enumerate(gradients):
        tangents = [np.zeros_like(x) for x in arguments]
        tangents[k] = np.sign(gradient) * random(*gradient.shape, seed=2)
        assert_close(np.sum(gradient * tangents[k]) / along(*tangents), 1, 1e-4)


def test_the_fast_gradient_with_many_channels_last():
    compare_with_forward_mode((70, 16), channel_axis=-1)


def test_the_fast_gradient_with_xlas_default_flags():
    program = "from simulation.test_derivatives import compare_with_forward_mode as compare\n"
    program += "compare((128, 128)); compare((37, 41, 23))"
    run_python("-c", program, cwd=ROOT / "tests", XLA_FLAGS="")


@pytree
class Arrhenius(Term):
    """It divides by a field and by the state, and has plain numbers in its forcing."""

    heat: jax.Array
    capacity: jax.Array

    def forcing(self, moment):
        source = self.heat / self.capacity * jnp.exp(-600 / moment.u)
        return Forcing(source, rate=0.5, target=310)


@pytest.mark.parametrize("masks", [False, True])
def test_a_term_may_be_singular_at_zero_and_hold_plain_numbers(masks, x64):
    shape = 33, 34
    u, capacity = np.float32(300 + 400 * random(*shape)), np.float32(1 + random(*shape, seed=1))
    valid = random(*shape, seed=2) > 0.1 * masks
    options = {"valid": valid, "fixed": random(*shape, seed=3) > 0.9} if masks else {}

    def term(heat):
        return [Arrhenius(heat, capacity, max_rate=0.5), 2.0]

    def function(heat):
        return lambda u, t: heat / capacity * jnp.exp(-600 / jnp.where(valid, u, 1)) + 157 - u / 2

    def total(heat, source):
        return fedjax.simulate(u, [1], source=source(heat), max_step=0.01, **options).mean()

    ours, expected = (jax.value_and_grad(total)(np.float32(9), x) for x in (term, function))
    assert ours[0].dtype == np.float32
    assert_close(ours, expected, 1e-4)


def test_a_term_with_a_rate_needs_a_bound_only_in_diffuse():
    @pytree
    class Decay(Term):
        reads_state = reads_time = False

        def forcing(self, moment):
            return Forcing(rate=0.5, target=0)

    assert_close(fedjax.simulate(np.ones(5), [2], source=Decay()), np.full((1, 5), 1 / np.e), 1e-3)
    with pytest.raises(ValueError, match=r"Decay\(\.\.\., max_rate="):
        fedjax.diffuse(np.ones(5), 2, source=Decay())
