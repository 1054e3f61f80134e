"""Uneven and radial grids, against exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_cells as twin
import reference_simulation
from cases import random
from helpers import assert_close, directional_derivative, slow
from jax.experimental import checkify
from scipy import special

import fedjax
from fedjax import Cells, Dirichlet, Harmonic, Neumann, Robin, Tensor

ROOT = special.jn_zeros(0, 1)[0]
# The slowest mode of each body of size 1 whose surface is held at 0, and its rate.
MODES = {
    "flat": (lambda r: np.cos(np.pi / 2 * r), np.pi**2 / 4),
    "cylinder": (lambda r: special.j0(ROOT * r), ROOT**2),
    "sphere": (np.sinc, np.pi**2),
}
SURFACE = [("reflect", Dirichlet(0.0))]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rkl2", "implicit"])
def test_graded_cells_are_second_order_in_values_and_in_the_flux(method, x64):
    def errors(geometry, n):
        x, (mode, rate) = np.linspace(0, 1, n + 1), MODES[geometry]
        cells, decay = Cells(x + 0.4 * x * (1 - x), geometry), np.exp(-0.1 * rate)
        u, flux = fedjax.simulate(
            mode(cells.centres),
            [0.1],
            spacing=cells,
            boundary=SURFACE,
            observe=lambda u, borders: (u, borders[0][1].flux),
            tolerance=1e-6,
            method=method,
        )
        slope = (mode(1 + 1e-6) - mode(1 - 1e-6)) / 2e-6
        return np.array(
            [abs(u[0] - decay * mode(cells.centres)).max(), abs(flux[0] - decay * slope)]
        )

    for geometry in MODES:
        coarse, fine = errors(geometry, 16), errors(geometry, 32)
        assert (fine < 2e-3).all()
        assert (coarse / fine > 3.5).all()


@pytest.mark.parametrize(("radius", "g"), [(1.0, 1.0), slow(5e-9, 1e-20), slow(6e6, 1e-6)])
def test_a_sphere_takes_up_the_same_in_any_unit_and_its_radius_can_be_fitted(radius, g):
    def mean(log_radius, log_g):
        shells = Cells(jnp.exp(log_radius) * radius * np.linspace(0, 1, 61), "sphere")
        (u,) = fedjax.simulate(
            np.zeros(60),
            [0.05 * radius**2 / g],
            diffusivity=g * jnp.exp(log_g),
            boundary=Dirichlet(1.0),
            spacing=shells,
        )
        return np.diff(np.linspace(0, 1, 61) ** 3) @ u

    value, (by_radius, by_g) = jax.jit(jax.value_and_grad(mean, (0, 1)))(0.0, 0.0)
    assert_close(value, 0.6069, 1e-3)
    # The short-time form is 6 √(τ / π) − 3 τ, with τ = g t / radius².
    assert_close((by_g, -by_radius / 2), [3 * np.sqrt(0.05 / np.pi) - 0.15] * 2, 2e-3)


def test_a_layered_cylinder():
    g = np.repeat([3, 0.3, 16], [42, 1, 7])
    u = fedjax.steady_state(
        np.zeros(50),
        diffusivity=Harmonic(g),
        source=3e8 * (g == 3),
        boundary=SURFACE,
        spacing=Cells(1e-4 * np.arange(51), "cylinder"),
    )
    assert_close(u[0], 673.4, 0.2)


def test_an_anisotropic_layer():
    field = np.tile(400.0 * np.eye(2), (20, 3, 1, 1))
    field[9] = np.diag([0.5, 5])

    def flux(diffusivity):
        return fedjax.steady_state(
            np.zeros((20, 3)),
            diffusivity=diffusivity,
            boundary=[(Dirichlet(1.0), Dirichlet(0.0)), "reflect"],
            spacing=1e-4,
            observe=lambda u, borders: -borders[0][1].flux,
        )

    assert_close(flux(Harmonic(Tensor(field))), np.full(3, 4884.0), 1)
    with pytest.warns(UserWarning, match="Harmonic"):
        flux(Tensor(field))


@pytest.mark.slow
def test_a_harmonic_tensor_works_in_diffuse_and_refuses_mixed_entries():
    u, g = random(5, 6), random(5, 6)
    field = g[..., None, None] * np.eye(2)
    results = [fedjax.diffuse(u, 2, diffusivity=Harmonic(x)) for x in (Tensor(field), g)]
    assert_close(*results, 1e-6)

    def mixed(entry):
        return fedjax.diffuse(u, 2, diffusivity=Harmonic(Tensor(field / 2 + entry)))

    with pytest.raises(ValueError, match="diagonal Tensor"):
        mixed(0.01)
    assert np.isnan(jax.jit(mixed)(0.01)).all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(36, 32, 1), (9, 8, 16)])
def test_grids_that_a_backend_packs_match_the_twin_with_their_gradient(shape, x64):
    u, g, valid = random(*shape), random(*shape[:2]), random(*shape[:2], seed=1) > 0.1
    radii, t = np.cumsum(0.5 + random(shape[0] + 1)), 1e-6

    def rate(p):
        (later,) = fedjax.simulate(
            u,
            [t],
            diffusivity=Harmonic(g * p),
            velocity=(0.4 * p, -1.5 * g),
            mass=lambda u, t: 1 + u,
            boundary=[(Dirichlet(p), Neumann(p)), "outflow"],
            spacing=(Cells(radii * (1 + p), "cylinder"), 0.8),
            valid=valid,
            channel_axis=-1,
            max_step=1.0,
        )
        return jnp.sum(u * (later - u) / t), (later - u) / t

    def expected(p):
        borders = {(0, 0): twin.Held(p), (0, -1): lambda u, t: p + 0 * u}
        return twin.Volumes(
            [radii * (1 + p), 0.8 * np.arange(shape[1] + 1)],
            [1, 0],
            [g[..., None] * p] * 2,
            harmonic=True,
            velocity=(0.4 * p, -1.5 * g[..., None]),
            mass=lambda u, t: 1 + u,
            borders=borders | dict.fromkeys([(1, 0), (1, -1)], "outflow"),
            valid=valid,
        ).rate(u, 0)

    slope, found = jax.jit(jax.grad(rate, has_aux=True))(0.5)
    assert_close(found, expected(0.5), 1e-4)
    assert_close(slope / np.sum(u * directional_derivative(expected, 0.5, 1)), 1.0, 1e-4)


@pytest.mark.slow
def test_a_periodic_axis_of_uneven_cells_matches_the_twin():
    u, g, faces = random(7, 1), random(7, 1, seed=1), np.cumsum(random(8))
    volumes = twin.Volumes([faces], [0], [g], harmonic=True, velocity=[0.2], periodic=(0,))
    later = fedjax.simulate(
        u,
        [0.3],
        diffusivity=Harmonic(g),
        velocity=0.2,
        boundary="periodic",
        spacing=Cells(faces),
        channel_axis=-1,
        tolerance=1e-5,
    )
    assert_close(later, reference_simulation.exact(volumes.rate, u, [0.3]), 1e-5)


def test_centres_and_volumes():
    shells = Cells([0, 1, 3], "sphere")
    assert_close(
        (shells.centres, shells.volumes), (np.array([0.5, 2]), np.array([1, 26]) / 3), 1e-12
    )
    assert_close(
        jax.grad(lambda r: Cells(r * np.arange(3), "cylinder").volumes.sum())(1.0), 4.0, 1e-6
    )


FACES, RINGS = np.arange(5.0), Cells(np.arange(5.0), "cylinder")


def simulated(shape=(4,), **options):
    return fedjax.simulate(np.ones(shape), [1.0], **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Cells([0, 1, 1, 2]), r"must increase, but faces\[1\] is 1"),
        (lambda: Cells([-1, 0, 1], "sphere"), "cannot be negative"),
        (lambda: Cells([0, np.nan]), "finite position"),
        (lambda: Cells(3), "n \\+ 1 positions"),
        (lambda: Cells(FACES, "disc"), "'cylinder'"),
        (lambda: simulated((5,), spacing=RINGS), "Give 6 faces"),
        (lambda: simulated((4, 4), spacing=RINGS), "Only one axis"),
        (lambda: simulated(spacing=RINGS, boundary="periodic"), "cannot be periodic"),
        (lambda: simulated(spacing=RINGS, boundary="zero"), r"Dirichlet\(0.0\)"),
        (lambda: simulated(spacing=RINGS, boundary=[(Neumann(1), Robin(1, 0))]), "radius 0"),
        (lambda: simulated(spacing=RINGS, diffusivity=fedjax.PeronaMalik(1)), "image model"),
        (
            lambda: simulated((4, 3), spacing=(RINGS, 1), diffusivity=Tensor(np.ones((2, 2)))),
            "mixed",
        ),
        (lambda: simulated(spacing=RINGS, operator=-np.eye(4)), "describes a grid"),
        (lambda: fedjax.diffuse(np.ones(4), 1, spacing=RINGS), "only in simulate"),
        (lambda: fedjax.inpaint(np.ones(4), FACES[1:] > 2, spacing=(RINGS,)), "only in simulate"),
        (lambda: fedjax.linen.Diffusion(spacing=RINGS).init({}, np.ones((2, 4, 4, 1))), "only in"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_bad_traced_faces_spoil_only_their_sample():
    def run(faces):
        return simulated(spacing=Cells(faces, "sphere"), boundary=Dirichlet(0.0))

    batch = np.stack([FACES, FACES[::-1], FACES - 1])
    assert np.isfinite(jax.vmap(run)(batch)).all((1, 2)).tolist() == [True, False, False]
    assert "must be finite and increase" in checkify.checkify(jax.jit(run))(batch[1])[0].get()


@pytest.mark.slow
def test_the_default_diffusivity_is_one_on_cells_of_two_axes():
    u, spacing = random(32, 40), (Cells(np.arange(33.0), "cylinder"), 1.0)
    default, ones = (
        fedjax.simulate(u, [1.0], diffusivity=g, valid=u > 0.1, spacing=spacing, max_step=0.5)
        for g in (None, np.ones(u.shape))
    )
    assert_close(default, ones, 1e-6)
