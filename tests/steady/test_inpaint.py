import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from cases import MASK, gram, laplacian, random
from helpers import assert_close, directional_derivative, temporary_bytes
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skimage import data

import fedjax
from fedjax._backend.packing import GridPacking
from fedjax._solvers.multigrid import COARSEST
from fedjax._space.window import window_for

B = 0.05 * np.eye(12) - laplacian(12)
U, KNOWN = random(5, 6), random(5, 6, seed=7) > 0.6
GRID = ref.Grid(U.shape)


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (B, {}),
        (sparse.csr_array(B), {}),
        (lambda x: B @ x, {"diagonal": np.diag(B), "omega_max": 1}),
    ],
    ids=["dense", "sparse", "function"],
)
def test_fast_jacobi_solves(matrix, options, x64):
    b = random(12, 2)
    solution = fedjax.fast_jacobi(matrix, b, tolerance=1e-13, full_output=True, **options)
    assert solution.converged
    assert solution.residual < 1e-12
    assert_close(solution.value, np.linalg.solve(B, b), 1e-10)


def test_fast_jacobi_under_vmap_and_grad(x64):
    def gradients(solve):
        gradient = jax.grad(lambda p, b: solve(B + p * np.eye(12), b)[0], (0, 1))
        return jax.jit(jax.vmap(gradient))(random(2), random(2, 12))

    ours = gradients(lambda matrix, b: fedjax.fast_jacobi(matrix, b, tolerance=1e-13))
    assert_close(ours, gradients(jnp.linalg.solve), 1e-10)


def test_a_solve_that_fails_says_so():
    def solve(**options):
        return fedjax.fast_jacobi(B, random(12), steps=1, max_cycles=1, **options)

    with pytest.raises(RuntimeError, match="did not converge"):
        solve()
    assert np.isnan(jax.jit(solve)()).all()
    solution = solve(full_output=True)
    b, x = random(12), np.asarray(solution.value)
    residual = np.linalg.norm(b - B @ x) / np.linalg.norm(b)
    assert (solution.converged, solution.cycles) == (False, 1)
    assert solution.residual == pytest.approx(residual, rel=1e-4)
    with pytest.raises(RuntimeError, match="did not converge"):
        fedjax.inpaint(U, KNOWN, steps=1, max_cycles=1)


def test_inpainting_and_its_derivatives_match_a_direct_solve(x64):
    def expected(u, g):
        return ref.steady_state(GRID.isotropic(g), u, KNOWN)

    def run(u, g):
        return fedjax.inpaint(u, KNOWN, diffusivity=g, tolerance=1e-13)

    g, weights, step = random(5, 6, seed=1), random(5, 6, seed=2), random(5, 6, seed=3)
    holed = np.where(KNOWN, U, np.nan)
    assert_close(jax.vmap(run)(holed[None], g[None])[0], expected(U, g), 1e-10)
    u_bar, g_bar = jax.jit(jax.grad(lambda *x: jnp.sum(weights * run(*x)), (0, 1)))(holed, g)
    in_g = directional_derivative(lambda g: expected(U, g), g, step)
    assert_close(np.sum(u_bar * step), np.sum(weights * expected(step, g)), 1e-10)
    assert_close(np.sum(g_bar * step), np.sum(weights * in_g), 1e-7)
    assert_close(jax.jvp(lambda g: run(U, g), (g,), (step,))[1], in_g, 1e-7)


def test_inpainting_under_a_tensor_with_colour_and_a_mask():
    field, u = gram(random(5, 6, 2, 2)), random(5, 6, 2)
    matrix = ref.Grid(U.shape, valid=MASK).tensor(field)
    result = fedjax.inpaint(u, KNOWN, diffusivity=fedjax.Tensor(field), valid=MASK, channel_axis=2)
    assert_close(result, ref.steady_state(matrix, u, KNOWN | ~MASK), 1e-4)


@pytest.mark.slow
def test_edge_enhancing_inpainting_finds_the_fixed_point_and_its_gradient(x64):
    def expected(contrast):
        u, model = U, ref.edge_enhancing(contrast, presmooth=0.3)
        for _ in range(40):
            u = ref.steady_state(model(GRID, u)[0], U, KNOWN)
        return u

    def run(contrast):
        model = fedjax.EdgeEnhancing(contrast, presmooth=0.3)
        result = fedjax.inpaint(U, KNOWN, diffusivity=model, tolerance=1e-12)
        return jnp.sum(result**2), result

    slope, result = jax.jit(jax.grad(run, has_aux=True))(0.2)
    assert_close(result, expected(0.2), 1e-10)
    assert_close(slope, directional_derivative(lambda c: np.sum(expected(c) ** 2), 0.2, 1), 1e-7)


@pytest.mark.parametrize("gaps", ["5% known", "a 100-pixel hole"])
def test_default_arguments_converge_on_a_photograph(gaps):
    u, known = data.camera()[100:261, 180:340] / 255, random(161, 160) < 0.095
    if gaps == "a 100-pixel hole":
        known = np.pad(np.zeros((100, 100), bool), ((30, 31), (30, 30)), constant_values=True)
    rows, columns = (sparse.csr_array(ref.Grid((size,)).isotropic(1)) for size in u.shape)
    matrix, free = sparse.kronsum(columns, rows, "csr"), ~known.ravel()
    expected = spsolve(matrix[free][:, free], -matrix[free][:, ~free] @ u[known])
    assert_close(np.asarray(fedjax.inpaint(u, known))[~known], expected, 1e-3)


@pytest.mark.slow
def test_edge_enhancing_inpainting_of_a_photograph_beats_homogeneous():
    u, known = data.camera()[60:188:2, 160:288:2] / 255, random(64, 64) < 0.2
    edges = fedjax.inpaint(u, known, diffusivity=fedjax.EdgeEnhancing(0.03))
    assert np.std(edges - u) < np.std(fedjax.inpaint(u, known) - u)


@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_the_iterations():
    def held(max_cycles):
        def loss(u):
            return jnp.sum(fedjax.inpaint(u, random(900) > 0.5, max_cycles=max_cycles) ** 2)

        return temporary_bytes(jax.grad(loss), random(900))

    assert held(10_000) == held(10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_converged_means_right_on_chains_with_weak_links(dtype, x64):
    def solve(weights):
        u, links = np.linspace(0, 1, 12, dtype=dtype), fedjax.LinkWeights(weights[:, None])
        return fedjax.inpaint(u, u % 1 == 0, diffusivity=links, full_output=True)

    rng = np.random.default_rng(0)
    weights = np.where(rng.random((40, 12)) < 0.3, 10 ** rng.uniform(-9, 0, (40, 12)), 1)
    weights[0] = np.r_[1, 1, 1, 1e-7, 1, 1, 1, 9e-7, 1, 1, 1, 1]
    resistance = np.cumsum(np.pad(1 / weights[:, :-1], ((0, 0), (1, 0))), 1)
    solutions = jax.vmap(solve)(weights.astype(dtype))
    converged = np.asarray(solutions.converged)
    assert converged[0]
    assert converged.mean() > 0.9
    assert_close(solutions.value[converged], (resistance / resistance[:, -1:])[converged], 1e-3)


@pytest.mark.slow
def test_a_gap_of_nine_thousand_samples(optimised):
    ramp = np.linspace(0, 1, 9002)
    assert_close(fedjax.inpaint(ramp, ramp % 1 == 0), ramp, 1e-3)


@pytest.mark.slow
def test_very_unequal_spacing(optimised):
    u, known = random(20, 24), random(20, 24, seed=1) > 0.93
    expected = ref.steady_state(ref.Grid(u.shape, (1, 1000)).isotropic(1), u, known)
    assert_close(fedjax.inpaint(u, known, spacing=(1, 1000)), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("corner", "width"), [((0, 0), 6), ((178, 194), 6), ((20, 30), 70)])
def test_a_small_hole_with_a_concrete_or_a_traced_mask(corner, width):
    # The concrete mask gets a window around the hole, and the traced one the whole grid.
    u, known = random(184, 200), np.ones((184, 200), bool)
    known[corner[0] : corner[0] + 6, corner[1] : corner[1] + width] = False
    assert window_for(~known[None], GridPacking(u.shape, (False, False), False)) is not None
    rows, columns = (sparse.csr_array(ref.Grid((size,)).isotropic(1)) for size in u.shape)
    matrix, free = sparse.kronsum(columns, rows, "csr"), ~known.ravel()
    expected = spsolve(matrix[free][:, free], -matrix[free][:, ~free] @ u[known])
    for solve in fedjax.inpaint, jax.jit(fedjax.inpaint):
        assert_close(np.asarray(solve(u, known))[~known], expected, 1e-5)


@pytest.mark.slow
def test_a_gap_of_four_hundred_thousand_samples_takes_few_cycles(optimised):
    ramp = np.linspace(0, 1, 400_002)
    solution = fedjax.inpaint(ramp, ramp % 1 == 0, full_output=True)
    assert solution.converged
    assert solution.cycles < 50
    assert_close(solution.value, ramp, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_coarse_grids_keep_the_bound_on_the_error_behind_weak_links(boundary, optimised):
    # Both axes are halved, except that the odd one stays whole if it is periodic.
    shape, rng = (COARSEST + 3, COARSEST + 10), np.random.default_rng(0)
    u = data.camera()[100:, 180:][: shape[0], : shape[1]] / 255
    number = np.arange(u.size).reshape(shape)
    edges = np.stack([abs(u - np.roll(u, -1, axis)) for axis in (0, 1)], -1)
    ends = np.stack([np.roll(number, -1, axis) for axis in (0, 1)], -1)

    @jax.jit
    def solve(known, links):
        return fedjax.inpaint(u, known, diffusivity=fedjax.LinkWeights(links), boundary=boundary)

    for weakest, samples in (1e-2, 300), (1e-4, 20), (1e-4, 2), (1e-5, 20):
        links = np.float32(np.maximum(np.exp(-((edges / 0.03) ** 2)), weakest))
        known = np.isin(number, rng.choice(u.size, samples, replace=False))
        if boundary == "reflect":
            links[-1, :, 0] = links[:, -1, 1] = 0
        pairs = np.repeat(number.ravel(), 2), ends.ravel()
        adjacency = sparse.csr_array((np.float64(links).ravel(), pairs), (u.size, u.size))
        rows = sparse.csgraph.laplacian(adjacency + adjacency.T).tocsr()[~known.ravel()]
        expected = spsolve(rows[:, ~known.ravel()], -rows[:, known.ravel()] @ u[known])
        assert_close(np.asarray(solve(known, links))[~known], expected, 1e-3 * np.ptp(u[known]))
