"""What cannot be computed is refused with its remedy, and never comes out plausible and wrong."""

from functools import partial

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
    "blow-up": ({"source": lambda u, t: 5 * u**2}, "blows up"),
    "blow-up, implicit": ({"source": lambda u, t: 5 * u**2, "max_step": None}, "blows up"),
    "too stiff": ({"diffusivity": 1e16, "method": "rkl2"}, "too many steps"),
    "negative": ({"diffusivity": lambda u, t: u - 0.5}, "not negative"),
    "small and negative": ({"diffusivity": lambda u, t: -1e-6 * u}, "not negative"),
    "negative with u": ({"u": -U, "diffusivity": lambda u, t: u}, "not negative"),
    "transfer": ({"boundary": Robin(lambda t: 1 - t, 0)}, "transfer"),
}


@pytest.mark.parametrize("name", [name if name == "blow-up" else slow(name) for name in FAILURES])
def test_a_failure_raises_or_spoils_every_reading(name):
    options, cause = FAILURES[name]
    with pytest.raises(ValueError, match=cause):
        run(times=[0.5, 2], **options)
    solution = run(times=[0.5, 2], full_output=True, **options)
    assert np.isnan(solution.value).all()
    assert not solution.converged


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rkl2", "implicit"])
def test_checkify_names_the_cause(method):
    checked = jax.jit(checkify.checkify(lambda k: run(source=lambda u, t: k * u**2, method=method)))
    error, readings = checked(5.0)
    assert np.isnan(readings).all()
    assert "blows up" in error.get()
    assert checked(0.1)[0].get() is None


@pytest.mark.slow
def test_a_failure_spoils_only_its_own_sample_and_its_gradient_too():
    def loss(k):
        return run(source=lambda u, t: k * u**2).sum()

    for x in jax.jit(jax.vmap(jax.value_and_grad(loss)))(jnp.array([0.1, 5])):
        assert np.isnan(x).tolist() == [False, True]
    with pytest.raises(ValueError, match="blows up"):
        jax.grad(loss)(5.0)


@pytest.mark.slow
@pytest.mark.parametrize("max_step", [None, 0.5])
def test_a_reaction_may_be_far_faster_than_max_step(max_step):
    def source(rates, u, t):
        late = rates[3] * (t > 1.6) * u
        return rates[0] * u * (1 - u) + rates[1] * (u[:, ::-1] - u) - rates[2] * u - late

    solve = jax.jit(lambda rates: run(source=partial(source, rates), max_step=max_step))
    for rates in *np.diag([5, 2, 4.2, 4]), np.array([5.0, 60, 0, 0]):
        expected = twin.exact(twin.equation(U, source=partial(source, rates)), U, [2])
        assert_close(solve(rates), expected, (0.05 if max_step else 3e-3) * U.std())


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
        u, b = u * units[None], jacobian.T
        return run(u, source=lambda u, t: jax.lax.dot(u, b, precision="highest"))[0] / units[None]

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
        ({**GRAPH, "method": "implicit"}, "needs a grid"),
        ({**IMAGE, "method": "implicit"}, "one spatial axis"),
        ({"method": "euler"}, "method must be"),
        ({"jumps": [np.nan]}, "jumps"),
        ({**IMAGE, "diffusivity": fedjax.Tensor(OBLIQUE), "boundary": Neumann(1)}, "the axes"),
        ({**IMAGE, "diffusivity": fedjax.EdgeEnhancing(1), "boundary": Neumann(1)}, "the axes"),
        ({**IMAGE, "diffusivity": fedjax.LinkWeights([1] * 4), "boundary": Neumann(1)}, "the axes"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
