"""Steady states with a g that depends on u, with a `Flux`, and with readings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from scipy import fft

import fedjax
from fedjax import Cells, Dirichlet, Flux, Neumann

N = 200
X = (np.arange(N) + 0.5) / N
RADIATION = 0.9 * 5.670374e-8


def steady(low, high, start=0.0, **options):
    return fedjax.steady_state(np.full(N, start), boundary=[(low, high)], spacing=1 / N, **options)


def test_a_dry_medium_between_two_held_ends():
    u = steady(Dirichlet(1.0), Dirichlet(0.0), diffusivity=lambda u: u)
    assert_close(u, np.sqrt(1 - X), 1e-4)


@pytest.mark.slow
def test_a_dry_medium_with_a_fixed_end():
    u = steady(Dirichlet(1.0), "reflect", diffusivity=lambda u: u, fixed=X[-1] == X)
    assert_close(u, np.sqrt(1 - X / X[-1]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1e-9, 1e4])
def test_rain_raises_a_water_table_from_nothing(k):
    def heads(log_k):
        k_, ditch = k * jnp.exp(log_k), Dirichlet(0.0)
        return steady(ditch, ditch, diffusivity=lambda u: k_ * u, source=1.0) * np.sqrt(k)

    u, slope = jax.jit(lambda x: jax.jvp(heads, (x,), (1.0,)))(0.0)
    assert_close(u, np.sqrt(X * (1 - X) + 1 / (4 * N**2)), 1e-4)
    assert_close(slope, -u / 2, 1e-4)


@pytest.mark.slow
def test_a_power_law_with_a_source_converges_in_any_unit():
    @jax.jit
    def scaled(k, power):
        ditch = Dirichlet(0.0)
        u = steady(ditch, ditch, diffusivity=lambda u: k * jnp.maximum(u, 0) ** power, source=1.0)
        return k * u[N // 2] ** (power + 1) / (power + 1)

    for power in 1.0, 2.0, 4.0:
        assert_close(scaled(1.0, power), 1 / 8, 1 / N)  # The grid is first order at a dry border.
        for k in 1e-12, 1e-6, 1e9:
            assert_close(scaled(k, power), scaled(1.0, power), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("low", [Dirichlet(1.0), Neumann((1 - np.exp(-8)) / 8)], ids=type)
def test_a_steep_law(low):
    u = steady(low, Dirichlet(0.0), diffusivity=lambda u: jnp.exp(8 * (u - 1)))
    exact = 1 + np.log(1 - X * (1 - np.exp(-8))) / 8
    assert_close(u[: N // 2], exact[: N // 2], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [300.0, 0.0])
def test_a_radiating_wall_and_its_gradient(start):
    def surface(g):
        ends = Dirichlet(1500.0), Flux(lambda u, t: RADIATION * (300.0**4 - u**4))
        return fedjax.steady_state(
            np.full(N, start),
            diffusivity=g,
            boundary=[ends],
            spacing=0.05 / N,
            observe=lambda u, borders: borders[0][1].value,
        )

    value, slope = jax.value_and_grad(surface)(1.0)
    assert_close(value, 743.0, 0.1)
    assert_close(slope / (20 * (1500 - value) / (20 + 4 * RADIATION * value**3)), 1.0, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 3000.0])
def test_a_heated_ball_that_only_radiates(start):
    shells = Cells(np.linspace(0, 0.1, 21), "sphere")
    value, flux = fedjax.steady_state(
        np.full(20, start),
        diffusivity=20.0,
        source=3e5,
        boundary=Flux(lambda u, t: -RADIATION * u**4),
        spacing=shells,
        observe=lambda u, borders: borders[0][1],
    )
    assert_close((value, flux), ((1e4 / RADIATION) ** 0.25, -1e4), 1.0)


@pytest.mark.slow
def test_a_fast_surface_reaction_between_two_species():
    def kinetics(u, t):
        return 1e3 * (2 * u[0] - u[1]) * jnp.array([-1.0, 1.0])

    ends = Flux(kinetics), Dirichlet([1.0, 0.0])
    low = fedjax.steady_state(
        np.zeros((30, 2)),
        boundary=[ends],
        spacing=1 / 30,
        channel_axis=1,
        observe=lambda u, borders: borders[0][0],
    )
    current = 2e3 / (1 + 3e3)
    assert_close(low, (np.array([1 - current, current]), np.array([-current, current])), 1e-3)


@pytest.mark.slow
def test_a_plate_whose_conductivity_depends_on_its_temperature_in_a_batch():
    def potential(hot):  # Kirchhoff's transform of u is linear.
        ends = Dirichlet(300 + hot), Dirichlet(300.0)
        u = fedjax.steady_state(
            np.full((64, 48), 300.0), diffusivity=lambda u: u / 300, boundary=[ends, "reflect"]
        )
        return (u**2 - 300**2) / ((300 + hot) ** 2 - 300**2)

    expected = np.broadcast_to(1 - (np.arange(64)[:, None] + 0.5) / 64, (2, 64, 48))
    assert_close(jax.vmap(potential)(np.array([5.0, 900.0])), expected, 1e-4)


@pytest.mark.slow
def test_a_flux_that_sets_no_level_is_refused():
    with pytest.raises(ValueError, match=r"steady state|sets its level"):
        steady(Flux(lambda u, t: 1 + 0 * u), "reflect")


def test_a_wall_in_a_plain_array_gets_a_warning():
    with pytest.warns(UserWarning, match="Harmonic"):
        jax.eval_shape(
            lambda: steady(Dirichlet(1), Dirichlet(0), diffusivity=np.where(X[9] == X, 1e-3, 1))
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_fidelity_sets_the_right_level(seed):
    noise = np.random.default_rng(seed).standard_normal((96, 96))
    source, rates = np.float32(noise - noise.mean()), 2 - 2 * np.cos(np.pi * np.arange(96) / 96)
    exact = fft.idctn(fft.dctn(np.float64(source)) / (rates[:, None] + rates + 1e-8))
    solution = fedjax.steady_state(
        np.zeros((96, 96)), source=source, fidelity=1e-8, full_output=True
    )
    assert solution.converged
    assert_close(solution.value, exact, 1e-3 * np.ptp(exact))
