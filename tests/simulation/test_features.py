"""Each argument of `simulate`, against SciPy's integrator on the NumPy twin's equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import reference_simulation as twin
from cases import EDGES, gram, graph_matrix, laplacian, random
from helpers import assert_close
from jax.experimental import sparse

import fedjax
from fedjax import Dirichlet, Harmonic, Neumann, Robin

pytestmark = pytest.mark.slow
TIMES = [0.3, 1.0]


def reaction(u, t):
    return 0.5 * u[..., ::-1] * (1 - u) + 0.2 * t


def check(u, ours, theirs, **shared):
    shared = {"source": reaction, **shared}
    actual = fedjax.simulate(u, TIMES, channel_axis=-1, max_step=0.004, **ours, **shared)
    finite = np.nan_to_num(u)
    expected = twin.exact(twin.equation(finite, **theirs, **shared), finite, TIMES)
    assert (np.isnan(actual) == np.isnan(u)).all()
    assert_close(np.nan_to_num(actual), expected, 1e-4)


@pytest.mark.parametrize("shape", [(1100, 3), (11, 10, 16), (11, 10, 12, 1)], ids=str)
def test_all_terms_together_with_nan_outside_the_domain(shape):
    spatial, side = shape[:-1], shape[1:]
    valid, g, value = random(*spatial, seed=2) > 0.15, random(*spatial), random(*side)
    u = np.where(valid[..., None], random(*shape, seed=1), np.nan)
    ends = Dirichlet(lambda t: t * value), Robin(lambda t: 1 + t, value)
    borders = {(0, 0): twin.dirichlet(lambda t: t * value)}
    borders[0, -1] = twin.robin(lambda t: 1 + t, value)
    for axis in range(1, len(spatial)):
        borders[axis, -1] = twin.neumann(0.3)
    boundary = [ends, *[("reflect", Neumann(0.3))] * (len(spatial) - 1)]
    check(
        u,
        {"diffusivity": Harmonic(np.where(valid, g, np.nan)), "boundary": boundary},
        {"g": g, "harmonic": True, "borders": borders},
        valid=valid,
        fixed=random(*spatial, seed=3) > 0.85,
        mass=0.5 + random(*spatial, 1),
        fidelity=random(*shape, seed=4),
        target=0.3,
        spacing=(0.7, 1.0, 1.3)[: len(spatial)],
    )


@pytest.mark.parametrize(("shape", "other"), [((33, 32, 1), "periodic"), ((33, 32, 2), "zero")])
def test_a_border_beside_a_periodic_or_a_zero_axis(shape, other):
    value = random(*shape[1:])
    borders = {(0, 0): twin.dirichlet(value), (0, -1): twin.neumann(value)}
    if other == "zero":  # A ghost cell lies a whole spacing away.
        borders |= dict.fromkeys([(1, 0), (1, -1)], lambda u, g, h, t: -g * u / h)
    ours = {"boundary": [(Dirichlet(value), Neumann(value)), other], "diffusivity": 0.7}
    theirs = {"g": 0.7, "borders": borders, "periodic": (False, other == "periodic")}
    check(random(*shape), ours, theirs)


def test_channels_may_come_first_with_a_border_value_for_each():
    u, values = random(5, 6, 3), np.array([0.0, 1.0, 2.0])
    borders = {(axis, end): twin.dirichlet(values) for axis in (0, 1) for end in (0, -1)}
    expected = twin.exact(twin.equation(u, borders=borders, source=reaction), u, TIMES)
    actual = fedjax.simulate(
        np.moveaxis(u, -1, 0),
        TIMES,
        source=lambda u, t: reaction(u.T, t).T,
        boundary=Dirichlet(values),
        channel_axis=0,
        max_step=0.005,
    )
    assert_close(np.moveaxis(actual, 1, -1), expected, 1e-4)


def test_a_tensor_that_follows_the_axes_at_a_border():
    field = 3 * gram(random(5, 6, 2, 2))
    field[[0, -1]] = 0.8 * np.diag([1, 0.5])
    borders = dict.fromkeys([(0, 0), (0, -1)], twin.robin(2, 1))
    ours = {"diffusivity": fedjax.Tensor(field), "boundary": [Robin(2, 1), "reflect"]}
    theirs = {"matrix": ref.Grid((5, 6)).tensor(field), "g": 0.8, "borders": borders}
    check(random(5, 6, 2), ours, theirs)


def test_a_graph_with_fixed_and_invalid_rows():
    weights, valid = random(7), np.arange(6) != 5
    ours = {"operator": fedjax.GraphLaplacian(EDGES, weights), "diffusivity": 3}
    theirs = {"matrix": 3 * graph_matrix(weights * valid[EDGES].all(1), None)}
    u = np.where(valid[:, None], random(6, 2), np.nan)
    check(u, ours, theirs, fixed=np.arange(6) == 1, valid=valid)


def test_a_sparse_mesh_with_masses():
    matrix, mass = laplacian(6), 0.2 + random(6, 1)
    ours = {"operator": sparse.BCOO.fromdense(matrix), "mass": mass[:, 0]}
    check(random(6, 2), ours, {"matrix": matrix, "mass": mass}, fidelity=0.4)


def test_a_function_as_the_operator():
    matrix = laplacian(6)
    ours = {"operator": lambda v: jnp.dot(matrix, v, precision="highest"), "tau_max": 0.5}
    check(random(6, 2), ours, {"matrix": matrix})


def test_a_nonlinear_operator_on_data_with_an_offset():
    def operator(u):
        return fedjax.GraphLaplacian(EDGES, 3 / u[EDGES].mean(1))

    u = 3 + random(6)
    options = {"operator": fedjax.Nonlinear(operator), "tau_max": 0.25, "max_step": 0.01}
    expected = twin.exact(lambda u, t: graph_matrix(3 / u[EDGES].mean(1), u) @ u, u, TIMES)
    assert_close(fedjax.simulate(u, TIMES, **options), expected, 1e-4)


def test_observe_returns_any_pytree_and_keeps_its_types():
    def observe(u):
        return {"first": u[:2], "rest": (u.argmax(), u > 0.5, (u > 0).sum() * 2**22 + 1)}

    def run(u, observe):
        return fedjax.simulate(u, TIMES, observe=observe, max_step=0.1)

    u = random(9)
    actual, expected = run(u, observe), jax.vmap(observe)(run(u, None))
    assert jax.tree.map(jnp.result_type, actual) == jax.tree.map(jnp.result_type, expected)
    assert_close(actual, expected, 1e-7)
    slope = jax.grad(lambda u: run(u, observe)["first"].sum())(u)
    assert_close(slope, jax.grad(lambda u: run(u, None)[:, :2].sum())(u), 1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_only_rounds_the_readings(dtype):
    u, options = jnp.asarray(random(9), dtype), {"source": reaction, "boundary": Dirichlet(1)}
    half = fedjax.simulate(u, TIMES, max_step=0.1, **options)
    assert half.dtype == dtype
    full = fedjax.simulate(np.float32(u), TIMES, max_step=0.1, **options)
    assert_close(half, full, float(jnp.finfo(dtype).eps))


@pytest.mark.slow
def test_a_sphere_takes_about_as_many_stages_as_a_slab(caplog):
    r = (np.arange(40) + 0.5) / 40

    def run(g, mass):
        caplog.clear()
        with caplog.at_level("DEBUG", "fedjax"):
            options = {"boundary": [("reflect", fedjax.Dirichlet(0))], "spacing": 1 / 40}
            options |= {"diffusivity": fedjax.LinkWeights(g[:, None]), "mass": mass}
            end = fedjax.simulate(np.sinc(r), [0.1], max_step=0.005, **options)[0]
        return end, caplog.records[-1].args[1]

    (sphere, stages), (_, slab_stages) = run((r + 1 / 80) ** 2, r**2 + 1 / 19200), run(r**0, r**0)
    assert_close(sphere, np.sinc(r) * np.exp(-0.1 * np.pi**2), 2e-3)
    assert stages < 1.5 * slab_stages
