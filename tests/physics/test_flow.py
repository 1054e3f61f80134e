"""`velocity`, and the borders that a flow crosses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from helpers import assert_close, slow
from scipy import special

import fedjax
from fedjax import Cells, Dirichlet, Neumann, Robin

both_methods = pytest.mark.parametrize("method", [slow("rkl2"), "implicit"])


def long_column(x, t, v, g):
    """The solution of Ogata and Banks, for an inlet that is held at 1."""
    ahead, behind = (x - v * t) / np.sqrt(4 * g * t), (x + v * t) / np.sqrt(4 * g * t)
    return (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(behind)) / 2


@both_methods
def test_a_front_in_a_column_is_second_order(method):
    def error(n):
        (u,) = fedjax.simulate(
            np.zeros(n),
            [0.3],
            diffusivity=0.02,
            velocity=1.0,
            boundary=(Dirichlet(1.0), "outflow"),
            spacing=1 / n,
            tolerance=1e-4,
            method=method,
        )
        return abs(u - long_column((np.arange(n) + 0.5) / n, 0.3, 1.0, 0.02)).max()

    coarse, fine = error(40), error(80)
    assert fine < 6e-3
    assert coarse / fine > 3.5


@pytest.mark.slow
@pytest.mark.parametrize("inlet", [Neumann(1.0), Robin(3.0, 1 + 1 / 3), Dirichlet(1.0)], ids=type)
def test_a_flow_that_speeds_up_is_second_order_at_both_ends(inlet, x64):
    """u = 1 is steady for v = 1 + x², if a source makes up for div v."""

    def error(n):
        cells = Cells(np.linspace(0, 1, n + 1) + 0.05 * np.sin(np.linspace(0, np.pi, n + 1)))
        u, (low, high) = fedjax.simulate(
            np.ones(n),
            [5.0],
            diffusivity=0.3,
            velocity=1 + cells.centres**2,
            source=2 * cells.centres,
            boundary=(inlet, "outflow"),
            spacing=cells,
            observe=lambda u, borders: (u, borders[0]),
            tolerance=1e-6,
        )
        return max(abs(x).max() for x in (u - 1, low.value - 1, low.flux - 1, high.flux + 2))

    coarse, fine = error(16), error(32)
    assert fine < 2e-3
    assert coarse / fine > 3.5


@pytest.mark.slow
def test_the_flow_from_a_well_keeps_a_uniform_value():
    rings = Cells(np.geomspace(0.1, 10, 31), "cylinder")
    ends = Neumann(10.0), "outflow"
    (u,) = fedjax.simulate(
        np.ones(30), [9.0], velocity=1 / rings.centres, boundary=ends, spacing=rings
    )
    assert_close(u, np.ones(30), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("g", [0.0, 0.3])
@pytest.mark.parametrize(("shape", "method"), [((60,), "implicit"), ((40, 30), "rkl2")])
def test_a_sharp_pulse_keeps_its_mass_and_stays_positive(shape, method, g):
    u = np.zeros(shape)
    u[(slice(5, 8),) * len(shape)] = 1
    velocity = [2.0, 1 - 2 * random(*shape)][: len(shape)]

    @jax.jit
    def run(g):
        boundary = ["periodic", "reflect"][: len(shape)]
        options = {"velocity": velocity, "boundary": boundary, "method": method}
        return fedjax.simulate(u, [1.0, 5.0, 40.0], diffusivity=g, **options)

    later = run(g)
    assert_close(later.reshape(3, -1).sum(1) / u.sum(), np.ones(3), 1e-5)
    assert later.min() > -1e-3


@both_methods
def test_the_centre_of_a_pulse_follows_the_velocity_also_in_its_derivative_at_rest(method):
    x = np.arange(64.0)

    def centre(v):
        (u,) = fedjax.simulate(
            np.exp(-((x - 30) ** 2) / 8),
            [4.0],
            velocity=lambda u, t: v * t,
            mass=2.0,
            method=method,
        )
        return x @ u / u.sum()

    values, slopes = jax.vmap(jax.value_and_grad(centre))(jnp.array([0.0, -0.4]))
    assert_close((values, slopes), (np.array([30, 28.4]), np.full(2, 4.0)), 1e-3)


def test_wide_cells_get_a_warning():
    def run(v, spacing):
        return jax.eval_shape(
            lambda u: fedjax.simulate(u, [1], velocity=v, spacing=spacing), np.ones(3)
        )

    run(2.0, 1.0)
    run(lambda u, t: 3.0, 1.0)
    for v, spacing in (-3.0, 1.0), (1.0, Cells([1, 2, 5, 6], "sphere")):
        with pytest.warns(UserWarning, match="Péclet number .* reaches 3"):
            run(v, spacing)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fedjax.simulate(np.ones((4, 4)), [1], velocity=1.0), "one entry for each"),
        (lambda: fedjax.simulate(np.ones((2, 4)), [1], velocity=np.ones((2, 4))), "one entry for"),
        (lambda: fedjax.simulate(np.ones(4), [1], velocity=np.ones(5)), "velocity has shape"),
        (lambda: fedjax.simulate(np.ones(4), [1], velocity=np.nan), "NaN"),
        (lambda: fedjax.simulate(np.ones(4), [1], boundary="outflow"), "no velocity"),
        (lambda: fedjax.simulate(np.ones(4), [1], velocity=1, operator=-np.eye(4)), "a grid"),
        (lambda: fedjax.steady_state(np.ones(4), boundary="outflow"), "only simulate"),
        (lambda: fedjax.diffuse(np.ones(4), 1, boundary="outflow"), "only simulate"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
