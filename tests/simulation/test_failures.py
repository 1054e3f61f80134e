"""What cannot be computed is refused with its remedy, and never comes out plausible and wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_simulation as twin
from cases import EDGES, gram, random
from helpers import assert_close, slow
from jax.experimental import checkify

import fedjax
from fedjax import Dirichlet, Harmonic, Neumann, Robin

U = random(5, 2)
OBLIQUE = gram(random(2, 2))


def run(u=U, times=(2,), **options):
    return fedjax.simulate(u, times, **{"max_step": 0.5, "channel_axis": -1, **options})


FAILURES = {
    "decay": ({"source": lambda u, t: -4.2 * u}, "max_step"),
    "logistic": ({"source": lambda u, t: 5 * u * (1 - u)}, "max_step"),
    "exchange": ({"source": lambda u, t: 2 * (u[:, ::-1] - u)}, "max_step"),
    "beside a large unit": (
        {"u": random(5, 3), "source": lambda u, t: u[:, (0, 0, 2)] * np.array([[0, 1e6, -4.2]])},
        "max_step",
    ),
    "late": ({"source": lambda u, t: -jnp.where(t > 1.6, 4, 0) * u}, "max_step"),
    "too large": ({"diffusivity": lambda u, t: 0.5 + t / 3}, "max_diffusivity"),
    "negative": ({"diffusivity": lambda u, t: u - 0.5}, "max_diffusivity"),
    "small and negative": ({"diffusivity": lambda u, t: -1e-6 * u}, "max_diffusivity"),
    "negative with u": ({"u": -U, "diffusivity": lambda u, t: u}, "max_diffusivity"),
    "transfer": ({"boundary": Robin(lambda t: 1 - t, 0)}, "transfer"),
}


@pytest.mark.parametrize("name", [name if name == "decay" else slow(name) for name in FAILURES])
def test_a_failure_raises_or_spoils_every_reading(name):
    options, remedy = FAILURES[name]
    with pytest.raises(ValueError, match=remedy):
        run(times=[0.5, 2], **options)
    error, readings = jax.jit(checkify.checkify(lambda: run(times=[0.5, 2], **options)))()
    assert np.isnan(readings).all()
    assert remedy in error.get()


@pytest.mark.slow
def test_a_failure_spoils_only_its_own_sample_and_its_gradient_too():
    def loss(k):
        return run(source=lambda u, t: -k * u).sum()

    for x in jax.vmap(jax.value_and_grad(loss))(jnp.array([0.5, 4.2])):
        assert np.isnan(x).tolist() == [False, True]
    with pytest.raises(ValueError, match="max_step"):
        jax.grad(loss)(4.2)


@pytest.mark.slow
def test_the_search_finds_a_step_for_a_stiff_reaction():
    def source(u, t):
        return 60 * (u[:, ::-1] - u) + 5 * u * (1 - u)

    expected = twin.exact(twin.equation(U, source=source), U, [0.5])
    assert_close(run(times=[0.5], source=source, max_step=None), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "matrix",
    [
        [[0, 1], [-1, 0]],
        [[-1, 0], [1, -0.5]],
        [[-0.5, 0.5], [0.5, -0.5]],
        [[-0.5, 0, 0.5], [0.5, -0.5, 0], [0, 0.5, -0.5]],
        [[-0.5, 0, 0], [1, -0.2, 0], [0, 1, 0]],
    ],
    ids=["oscillator", "feed", "exchange", "cycle", "chain"],
)
def test_channels_in_unlike_units_raise_no_false_alarm(matrix):
    @jax.jit
    def scaled(units):
        jacobian, u = units[:, None] * np.array(matrix) / units[None], random(5, len(matrix))
        return run(u * units[None], source=lambda u, t: u @ jacobian.T)[0] / units[None]

    ones = np.ones(len(matrix))
    for units in [1e6, 1, 1e-3], [1e-3, 1e3, 1], [1, 1e4, 1e8]:
        assert_close(scaled(np.array(units[: len(matrix)])), scaled(ones), 1e-5)


@pytest.mark.slow
def test_a_traced_oblique_tensor_beside_a_border_gives_nan():
    def bordered(function, *arguments, **options):
        def call(field):
            chosen = {"diffusivity": fedjax.Tensor(field), "boundary": Neumann(1), **options}
            return function(random(5, 6), *arguments, **chosen)

        return jax.jit(checkify.checkify(call))

    for call in bordered(fedjax.simulate, [1], max_step=1), bordered(fedjax.diffuse, 1):
        error, result = call(OBLIQUE)
        assert np.isnan(result).all()
        assert "along the axes" in error.get()
        assert call(np.diag([1, 0.5]))[0].get() is None


GRAPH = {"u": random(6), "channel_axis": None, "operator": fedjax.GraphLaplacian(EDGES)}
IMAGE = {"u": random(5, 6), "channel_axis": None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 1}, "sequence"),
        ({"times": []}, "empty"),
        ({"times": [2, 1]}, "Sort"),
        ({"times": [-1]}, "times must be"),
        ({"times": [np.nan]}, "times must be"),
        ({"max_step": 0}, "max_step"),
        ({"max_step": 1e-9}, "longer max_step"),
        ({"tolerance": 1e-12}, "tolerance"),
        ({"u": U * np.nan}, "valid="),
        ({"source": lambda u: u}, "lambda u, t"),
        ({"source": lambda u, t: u[:3]}, "source has shape"),
        ({"source": lambda u, t: np.exp(u)}, "jax.numpy"),
        ({"source": lambda u, t: None}, "source"),
        ({"diffusivity": -1}, "diffusivity must be"),
        ({"diffusivity": np.inf}, "diffusivity must be"),
        ({"diffusivity": Harmonic([1, 1, np.nan, 1, 1])}, "diffusivity must be"),
        ({"diffusivity": Harmonic(np.ones(4))}, "diffusivity has shape"),
        ({"diffusivity": 3, "max_diffusivity": 2}, "max_diffusivity"),
        ({"diffusivity": lambda u, t, p: u}, "lambda u, t"),
        ({"observe": [1, 2]}, r"lambda u: u\[indices\]"),
        ({"observe": lambda u, t: u}, "lambda u:"),
        ({"boundary": Dirichlet}, "boundary must be"),
        ({"boundary": Dirichlet(np.nan)}, "Dirichlet's value"),
        ({"boundary": Dirichlet(np.ones(3))}, "Dirichlet's value has shape"),
        ({"boundary": Neumann(lambda u, t: u)}, "lambda t"),
        ({"boundary": Robin(-1, 0)}, "transfer"),
        ({"boundary": Robin(-1, lambda t: t)}, "transfer"),
        ({"boundary": (Dirichlet(0), "periodic")}, "both ends"),
        ({"tau_max": 1}, "max_step"),
        ({**GRAPH, "boundary": Dirichlet(0)}, "fixed="),
        ({**GRAPH, "spacing": 2}, "describes a grid"),
        ({**GRAPH, "diffusivity": lambda u, t: u}, "Nonlinear"),
        ({**GRAPH, "operator": lambda v: -v}, "tau_max"),
        ({**IMAGE, "diffusivity": fedjax.Tensor(OBLIQUE), "boundary": Neumann(1)}, "the axes"),
        ({**IMAGE, "diffusivity": fedjax.EdgeEnhancing(1), "boundary": Neumann(1)}, "the axes"),
        ({**IMAGE, "diffusivity": fedjax.LinkWeights([1] * 4), "boundary": Neumann(1)}, "the axes"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize("options", [{"max_step": None}, {"tolerance": 1e-3}], ids=str)
def test_a_traced_call_asks_for_max_step(transform, options):
    with pytest.raises(ValueError, match="needs max_step"):
        transform(lambda u: run(u, **options))(U[None])


def test_traced_times_ask_for_max_time():
    with pytest.raises((TypeError, ValueError), match="max_time"):
        jax.jit(lambda times: run(times=times))(np.ones(1))
