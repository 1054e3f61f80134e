"""Readings at a border, `Flux`, a medium that is dry, and a mass that varies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_cells as twin
import reference_simulation
from cases import random
from helpers import assert_close, slow
from scipy import integrate, optimize

import fedjax
from fedjax import Cells, Dirichlet, Flux, Neumann, Robin

both_methods = pytest.mark.parametrize("method", [slow("rkl2"), "implicit"])
RADIATION = 0.9 * 5.670374e-8


def on_unit_interval(n, times, low, high="reflect", start=0.0, **options):
    return fedjax.simulate(
        np.full(n, start), times, boundary=[(low, high)], spacing=1 / n, **options
    )


@both_methods
def test_a_membranes_breakthrough_curve(method):
    def leaving(u, borders):
        return -borders[0][1].flux

    ends = Dirichlet(1.0), Dirichlet(0.0)
    flux = on_unit_interval(100, [0.1, 0.3], *ends, observe=leaving, method=method)
    assert_close(flux, np.array([0.2929, 0.8965]), 1e-3)


@pytest.mark.slow
def test_a_flux_keeps_its_digits_in_kelvin():
    def entering(base):
        ends = Dirichlet(base + 0.25), Dirichlet(base)
        return on_unit_interval(
            400, [2.0], *ends, start=base, observe=lambda u, borders: borders[0][0].flux
        )

    assert_close(entering(300.0), np.array([0.25]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("across", ["periodic", "zero"])
def test_the_fluxes_close_the_balance_of_mass(across, x64):
    u, valid, rings = random(5, 4, 2), random(5, 4) > 0.15, Cells(np.cumsum(random(6)), "cylinder")

    def amounts(u, borders):
        (inner, outer), (low, high) = borders
        radial = 0.7 * (rings.faces[0] * inner.flux + rings.faces[-1] * outer.flux).sum(0)
        axial = rings.volumes @ (low.flux + high.flux)
        return 0.7 * rings.volumes @ (2 * jnp.where(valid[..., None], u, 0)).sum(1), radial + axial

    def after(t):
        return fedjax.simulate(
            u,
            t[None],
            diffusivity=lambda u, t: 1 + u,
            velocity=(0.3, random(5, 4) - 0.3),
            mass=2.0,
            boundary=[(Dirichlet(lambda t: 1 + t), Flux(lambda u, t: -(u**2))), across],
            spacing=(rings, 0.7),
            valid=valid,
            channel_axis=-1,
            observe=amounts,
            max_step=1.0,
        )

    (_, inflow), (gain, _) = jax.jvp(after, (0.0,), (1.0,))
    assert abs(inflow).min() > 0.1
    assert_close(gain, inflow, 1e-10)


@pytest.mark.slow
def test_a_reading_at_the_end_of_a_pulse_sees_the_flux_that_has_acted():
    pulse = Neumann(lambda t: 1.0 * (t < 2))
    low = on_unit_interval(
        10, [2.0, 4.0], pulse, jumps=[2.0], observe=lambda u, borders: borders[0][0]
    )
    assert_close(low, (np.array([2 + 1 / 3, 2]), np.array([1.0, 0.0])), 3e-3)


@both_methods
def test_a_held_border_wets_a_dry_medium(method):
    options = {"diffusivity": lambda u, t: u, "observe": jnp.mean, "method": method}
    assert_close(on_unit_interval(100, [0.1], Dirichlet(1.0), **options)[0], 0.2807, 1e-3)


@pytest.mark.slow
def test_a_steep_law_takes_in_enough():
    def mean(n, t):
        steep = {"diffusivity": lambda u: jnp.exp(8 * (u - 1)), "observe": jnp.mean}
        return on_unit_interval(n, [t], Dirichlet(1.0), **steep)[0]

    assert_close(mean(50, 0.05), 0.108, 0.01)
    assert_close(mean(400, 0.2), 0.2162, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("border", [Robin(5.0, 1.0), Flux(lambda u, t: 5 * (1 - u))], ids=type)
def test_a_film_wets_a_dry_medium(border):
    faces, film = np.linspace(0, 1, 21), {(0, 0): lambda u, t: 5 * (1 - u)}
    volumes = twin.Volumes([faces], [0], lambda u, t: [abs(u) + 1e-4], borders=film)
    rate = lambda t, u: volumes.rate(u[:, None], t)[:, 0]  # noqa: E731
    expected = integrate.solve_ivp(rate, (0, 0.1), np.full(20, 1e-3), rtol=1e-5).y[:, -1].mean()
    mean = on_unit_interval(20, [0.1], border, diffusivity=lambda u, t: u, observe=jnp.mean)
    assert_close(mean[0], expected, 3e-3)


@pytest.mark.slow
def test_a_law_with_an_infinite_slope_at_the_borders_value_has_both_derivatives():
    def mean(p):
        root = {"diffusivity": lambda u, t: p * jnp.sqrt(u), "observe": jnp.mean}
        return on_unit_interval(20, [0.1], Dirichlet(0.0), start=1.0, **root)[0]

    slope = (mean(1.1) - mean(0.9)) / 0.2
    assert_close((jax.grad(mean)(1.0), jax.jacfwd(mean)(1.0)), (slope, slope), 1e-3)


@pytest.mark.slow
def test_an_image_model_keeps_the_cells_own_diffusivity_at_a_border():
    class Own(fedjax.Model):
        def diffusivity(self, image):
            return image

    assert not on_unit_interval(5, [0.1], Dirichlet(1.0), diffusivity=Own()).any()


@both_methods
def test_a_radiating_wall_settles(method):
    ends = Dirichlet(1500.0), Flux(lambda u, t: RADIATION * (300.0**4 - u**4))
    surface = fedjax.simulate(
        np.full(10, 300.0),
        [0.02],
        boundary=[ends],
        spacing=0.005,
        observe=lambda u, borders: borders[0][1].value,
        method=method,
    )
    assert_close(surface[0], 743.0, 0.3)


LAWS = {
    "saturating, with a pole": lambda xp, u: -1e3 * u / (1e-4 + u),
    "a square root": lambda xp, u: -300 * xp.sqrt(u),
    "an exponential": lambda xp, u: -xp.sinh(38 * (u - 0.4)),
    "a thermostat": lambda xp, u: -50 * xp.tanh(200 * (u - 0.7)),
    "a battery's kinetics": lambda xp, u: 1e3 * xp.sqrt(u * (1.2 - u)),
}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_the_value_under_a_steep_law_is_the_physical_root(law):
    def at_start(u):
        high = Flux(lambda u, t: law(jnp, u))
        return fedjax.simulate(
            u[None],
            [0.0],
            boundary=[("reflect", high)],
            spacing=0.1,
            observe=lambda u, borders: borders[0][1],
        )

    starts = np.array([0.05, 0.5, 1.0])
    roots = [optimize.brentq(lambda x, u=u: law(np, x) - 20 * (x - u), 1e-30, 1.2) for u in starts]
    value, flux = jax.jit(jax.vmap(at_start))(starts)
    assert_close((value[:, 0], flux[:, 0] / 20), (np.array(roots), roots - starts), 2e-6)


@both_methods
def test_an_electrode_turns_one_species_into_another(method):
    def kinetics(u, t):
        current = 1e3 * (u[0] * jnp.exp(t) - u[1])
        return jnp.stack([-current, current])

    u, faces = np.repeat([[1.0, 0.0]], 8, 0), np.linspace(0, 1, 9) ** 1.5
    volumes = twin.Volumes(
        [faces],
        [0],
        [1.0],
        borders={(0, 0): lambda u, t: 1e3 * (u[0] * np.exp(t) - u[1]) * np.array([-1, 1])},
    )
    later = fedjax.simulate(
        u,
        [0.05],
        boundary=[(Flux(kinetics), "reflect")],
        spacing=Cells(faces),
        channel_axis=-1,
        method=method,
    )
    assert_close(later, reference_simulation.exact(volumes.rate, u, [0.05]), 1e-3)
    assert_close(later.sum(-1), np.ones((1, 8)), 1e-5)


def test_one_species_is_held_and_another_insulated():
    with pytest.raises(ValueError, match=r"Robin\(transfer=\[1e30, 0\]"):
        fedjax.simulate(
            np.ones((4, 2)), [1], boundary=[([Dirichlet(0), "reflect"], "reflect")], channel_axis=1
        )
    with pytest.raises(TypeError, match=r"Robin\(transfer=\[1e30, 0\]"):
        fedjax.simulate(np.ones((4, 2)), [1], boundary=Dirichlet([0, None]), channel_axis=1)
    border = Robin(transfer=[1e30, 0], ambient=[3, 0])
    (u,) = fedjax.simulate(
        np.ones((4, 2)), [1e14], diffusivity=1e-12, boundary=border, channel_axis=1
    )
    assert_close(u, np.repeat([[3.0, 1.0]], 4, 0), 1e-3)


@both_methods
def test_a_mass_that_depends_on_u_stores_what_enters(method):
    def stored(slope):
        options = {"mass": lambda u, t: 1 + slope * u, "method": method}
        return on_unit_interval(
            20,
            [0.5, 2.0],
            Neumann(1.0),
            observe=lambda u: jnp.mean(u + slope / 2 * u**2),
            **options,
        )

    amount, change = jax.jvp(stored, (4.0,), (1.0,))
    assert_close((amount, change), (np.array([0.5, 2.0]), np.zeros(2)), 2.5e-3)  # Three tolerances.


@pytest.mark.slow
def test_a_mass_may_depend_on_the_time_and_must_be_positive():
    def mean(rate):
        options = {"mass": lambda u, t: 1 + rate * t, "source": 0.5, "observe": jnp.mean}
        return on_unit_interval(5, [2.0], Neumann(1.0), **options)[0]

    assert_close(mean(np.float32(1.0)), np.log(3) + 1, 1e-3)
    with pytest.raises(ValueError, match=r"mass|blows up"):
        mean(np.float32(-1.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Flux(2.0), "use Neumann"),
        (lambda: on_unit_interval(4, [1], Flux(lambda u: u)), r"lambda u, t"),
        (lambda: on_unit_interval(4, [1], Neumann(lambda u, t: u)), "use Flux"),
        (lambda: on_unit_interval(4, [1], "reflect", mass=lambda u: u), r"lambda u, t"),
        (lambda: on_unit_interval(4, [1], "reflect", fidelity=lambda u, t: u), "no function"),
        (lambda: on_unit_interval(4, [1], "reflect", observe=lambda u, b: u), "just that name"),
        (lambda: fedjax.diffuse(np.ones(4), 1, mass=lambda u, t: u), "only simulate"),
        (lambda: fedjax.diffuse(np.ones(4), 1, boundary=Flux(lambda u, t: u)), "only in simulate"),
        (lambda: fedjax.steady_state(np.ones(4), boundary=Flux(lambda u, t: t)), "simulate"),
        (lambda: fedjax.steady_state(np.ones(4), mass=lambda u, t: u), "only simulate"),
        (
            lambda: fedjax.simulate(
                np.ones(4), [1], operator=-np.eye(4), observe=lambda u, borders: u
            ),
            "describes a grid",
        ),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
