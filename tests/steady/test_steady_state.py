"""`steady_state`: known values, each kind of term, derivatives, and problems without a solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from cases import MASK, gram, random
from helpers import assert_close, directional_derivative, slow
from jax.experimental import checkify

import fedjax
from fedjax import Dirichlet, Harmonic, Neumann, Robin

U = random(5, 6)


@pytest.mark.slow
def test_poissons_equation_on_the_unit_square(optimised):
    v = fedjax.steady_state(np.zeros((205, 205)), source=1, boundary=Dirichlet(0), spacing=1 / 205)
    assert v[102, 102] == pytest.approx(0.07367, abs=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-25, 1e12])
def test_a_layered_wall_carries_a_flux_of_a_sixth_in_any_unit(unit):
    g, ends = unit * np.repeat([1, 0.1], 10), (Dirichlet(301), Robin(2 * unit, 300))
    v = fedjax.steady_state(np.zeros(20), diffusivity=Harmonic(g), boundary=[ends], spacing=0.05)
    resistance = np.cumsum(0.05 * unit / g) - 0.025 * unit / g
    assert_close(v, 301 - resistance / 6, 5e-5)


def test_inpaint_and_its_layer_take_borders():
    ends, known = (Dirichlet(0.0), Neumann(2.0)), np.arange(5) == 2
    expected = np.array([1, 3, 5, 7, 9])
    assert_close(fedjax.inpaint(np.full(5, 5), known, boundary=[ends]), expected, 1e-5)
    assert_close(fedjax.inpaint(np.zeros(5), known & False, boundary=[ends]), expected, 1e-5)
    layer = fedjax.nnx.Inpaint(1, ndim=1, diffusivity=Harmonic(np.ones(5)), boundary=[ends])
    assert_close(layer(np.full((2, 5, 1), 5.0), known)[1, :, 0], expected, 1e-5)


def everything(p):
    """A problem with every term, and a pytree of all its arrays."""
    sides = [
        (Dirichlet(p["value"]), Neumann(p["flux"])),
        (Robin(p["transfer"], p["ambient"]), "reflect"),
    ]
    terms = {name: p[name] for name in ("source", "fidelity", "target", "mass")}
    options = {"fixed": U > 0.85, "valid": MASK, "spacing": (1, 0.7), "boundary": sides}
    return p["u"], {"diffusivity": Harmonic(p["g"]), **terms, **options}


PARAMETERS = {
    **{
        name: random(5, 6, seed=seed)
        for seed, name in enumerate(["u", "g", "source", "fidelity", "target", "mass"])
    },
    **{
        "value": random(6),
        "flux": np.asarray(0.3),
        "transfer": random(5),
        "ambient": random(5, seed=1),
    },
}


@pytest.mark.slow
def test_it_is_where_diffuse_ends_and_has_both_derivatives_in_every_array(x64):
    def solve(p):
        u, options = everything(p)
        return fedjax.steady_state(u, tolerance=1e-13, **options)

    u, options = everything(PARAMETERS)
    assert_close(solve(PARAMETERS), fedjax.diffuse(u, 2000, tolerance=1e-11, **options), 1e-9)
    compiled, weights = jax.jit(solve), random(5, 6, seed=9)
    gradient = jax.jit(jax.grad(lambda p: jnp.sum(weights * solve(p))))(PARAMETERS)
    along_itself = 0
    for name, x in PARAMETERS.items():
        slope = directional_derivative(lambda x, name=name: compiled({**PARAMETERS, name: x}), x, x)
        assert_close(np.sum(gradient[name] * x), np.sum(weights * slope), 1e-7)
        assert abs(np.sum(weights * slope)) > 1e-3
        along_itself += slope
    batch = jax.tree.map(lambda x: np.stack([x, x / 2]), PARAMETERS)
    values, tangents = jax.jit(jax.vmap(lambda p: jax.jvp(solve, (p,), (p,))))(batch)
    assert_close(values[1], compiled(jax.tree.map(lambda x: x[1], batch)), 1e-10)
    assert_close(tangents[0], along_itself, 1e-6)


@pytest.mark.parametrize("shape", [(5, 6), slow((4, 3, 5))], ids=str)
def test_a_traced_tensor_needs_no_bound(shape):
    field, source = gram(random(*shape, len(shape), len(shape))), random(*shape, seed=1)
    solve = jax.jit(
        lambda d: fedjax.steady_state(
            0 * source, diffusivity=fedjax.Tensor(d), source=400 * source, fidelity=40
        )
    )
    matrix = 0.1 * np.eye(source.size) - ref.Grid(shape).tensor(field)
    assert_close(solve(400 * field), np.linalg.solve(matrix, source.ravel()).reshape(shape), 1e-4)
    assert np.isnan(solve(-1e-9 * field)).all()


@pytest.mark.slow
def test_a_closed_region_keeps_its_mean_if_its_sources_balance(x64):
    g, mass = np.array([1, 1, 1, 0, 1, 1, 1]), 1 + random(7)
    source = np.array([1, 0, -1, 0, 0, 0, 0]) / mass

    def solve(u, function=fedjax.steady_state, tolerance=1e-13):
        return function(u, diffusivity=Harmonic(g), mass=mass, source=source, tolerance=tolerance)

    def by_diffusion(u):
        return solve(u, lambda u, **options: fedjax.diffuse(u, 300, **options), 1e-11)

    assert_close(solve(random(7)), by_diffusion(random(7)), 1e-9)
    assert_close(*(jax.jacrev(f)(random(7)) for f in (solve, by_diffusion)), 1e-9)


@pytest.mark.slow
def test_a_periodic_poisson_problem_of_a_million_cells(optimised):
    wave = np.float32(np.cos(2 * np.pi * np.arange(1024) / 1024)[:, None] * np.ones(1024))
    v = fedjax.steady_state(
        np.full(wave.shape, 300.1),
        source=4 * np.pi**2 * wave,
        boundary="periodic",
        spacing=1 / 1024,
    )
    assert_close(v, 300.1 + wave, 2e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"source": 1.0},
        slow({"boundary": Neumann(1.0)}),
        slow({"source": 1.0, "boundary": Robin(0.0, 1.0)}),
        slow({"source": 1.0, "boundary": Dirichlet(0), "diffusivity": Harmonic(1.0 * (U < 0.9))}),
    ],
)
def test_a_source_with_no_way_out_is_refused(options):
    with pytest.raises(ValueError, match="no way out"):
        fedjax.steady_state(U, full_output=True, **options)
    error, result = jax.jit(checkify.checkify(lambda u: fedjax.steady_state(u, **options)))(U)
    assert "no way out" in error.get()
    assert np.isnan(result).all()


def test_a_failed_solve_says_why(caplog):
    options = {"source": 1, "boundary": Dirichlet(0)}
    with pytest.raises(RuntimeError, match="ran out of cycles"):
        fedjax.steady_state(U, max_cycles=1, **options)
    assert not fedjax.steady_state(U, max_cycles=1, full_output=True, **options).converged
    assert "ran out of cycles" in caplog.text
    with pytest.raises(TypeError, match="simulate"):
        fedjax.steady_state(U, source=lambda u, t: u)


@pytest.mark.slow
def test_a_diffusivity_that_reads_the_result():
    # With g = v, v² is linear in x.
    x, ends = (np.arange(50) + 0.5) / 50, [(Dirichlet(1.0), Dirichlet(2.0))]
    v = fedjax.steady_state(np.ones(50), diffusivity=lambda v: v, boundary=ends, spacing=0.02)
    assert_close(v, np.sqrt(1 + 3 * x), 1e-3)
    with pytest.raises(ValueError, match="nothing sets its level"):
        fedjax.steady_state(np.ones(50), diffusivity=lambda v: v)
