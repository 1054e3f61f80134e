"""The guarantee for fixed operators, and the order and the estimate of RKL2."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import laplacian, random
from helpers import assert_close, slow, temporary_bytes
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import expm_multiply
from skimage import data

import fedjax

NOISY = data.camera()[100:124, 200:224] / 255 + 0.3 * (random(24, 24) - 0.5)
IMPULSE = np.pad([[1.0]], ((9, 30), (20, 27)))
MODEL = fedjax.PeronaMalik(0.1, gradient="directional")


def by_cosines(u, time):
    rates = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in u.shape))
    return fft.idctn(fft.dctn(u) * np.exp(-time * rates))


def error(result, expected, u):
    return np.linalg.norm(np.asarray(result, float) - expected) / np.linalg.norm(u)


@pytest.mark.parametrize("time", [0.01, 2, 130, 20_000, 150_000])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-2), ("f4", 1e-5), ("f8", 1e-12)])
@pytest.mark.slow
def test_against_the_cosine_transform(time, dtype, tolerance, x64, optimised):
    for u in IMPULSE, random(40, 48), random(40, 48) - 0.5, by_cosines(IMPULSE, 90), np.eye(3):
        result = fedjax.diffuse(u.astype(dtype), time, tolerance=tolerance)
        assert error(result, by_cosines(u.astype(dtype).astype(float), time), u) <= tolerance


def test_traced_times_and_their_gradient():
    def run(time):
        return fedjax.diffuse(NOISY, time, max_time=50, tolerance=1e-5)

    times = np.array([0, 0.3, 7, 50])
    for time, result in zip(times, jax.vmap(run)(times), strict=True):
        assert error(result, by_cosines(NOISY, time), NOISY) <= 1e-5
    slope = (by_cosines(NOISY, 7.001).var() - by_cosines(NOISY, 6.999).var()) / 0.002
    assert jax.grad(lambda time: run(time).var())(7.0) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("form", ["graph", "sparse", "dense"])
def test_a_graph_with_hubs_against_scipy(form):
    rng, nodes = np.random.default_rng(0), np.arange(1, 300)
    edges, u = np.stack([nodes, (nodes * rng.random(299) ** 6).astype(int)], 1), random(300, 2)
    matrix = sparse.csr_array((np.ones(299), edges.T), (300, 300))
    matrix = -sparse.csgraph.laplacian(matrix + matrix.T).tocsr()
    given = {"graph": fedjax.GraphLaplacian(edges), "sparse": matrix, "dense": matrix.toarray()}
    result = fedjax.evolve(given[form], u - 0.5, 1, tolerance=1e-5)
    assert error(result, expm_multiply(matrix, u - 0.5), u - 0.5) <= 1e-5


@pytest.mark.parametrize("time", [1, 50, 20_000])
def test_the_gradient_takes_at_most_sixteen_images(time):
    def loss(u, g, t):
        return jnp.sum(fedjax.diffuse(u, t, diffusivity=g, max_time=time, tolerance=1e-5) ** 2)

    u = np.float32(random(256, 256))
    assert temporary_bytes(jax.value_and_grad(loss, (0, 1, 2)), u, u, 1.0) <= 16 * u.nbytes


def test_a_long_time_with_a_matrix_is_exact_or_draws_a_warning():
    matrix, u = laplacian(6), random(6)
    assert error(fedjax.evolve(matrix, u, 1e4, tolerance=1e-5), u.mean(), u) <= 1e-5
    with pytest.warns(UserWarning, match="own rounding"):
        fedjax.evolve(jnp.asarray(matrix).dot, u, 1e4, tolerance=1e-5, tau_max=0.5)


def test_every_level_of_a_series_meets_the_tolerance():
    times, matrix, u = [0, 0.1, 0.1, 3, 400], laplacian(6), random(6, 2)
    levels = fedjax.scale_space(NOISY, times, tolerance=1e-5)
    traced = jax.jit(lambda t: fedjax.trajectory(matrix, u, t, max_time=400, tolerance=1e-5))
    for time, level, state in zip(times, levels, traced(np.array(times)), strict=True):
        assert error(level, by_cosines(NOISY, time), NOISY) <= 1e-5
        assert error(state, linalg.expm(time * matrix) @ u, u) <= 1e-5


@pytest.mark.parametrize(
    "series",
    [
        lambda u, times: fedjax.scale_space(u, times, diffusivity=MODEL),
        lambda u, times: fedjax.trajectory(laplacian(24), u, times, tolerance=1e-4),
    ],
)
def test_the_program_does_not_grow_with_the_levels(series):
    def lines(levels):
        times = np.r_[np.linspace(0.1, 9, levels), 90]
        return jax.jit(lambda u: series(u, times)).lower(NOISY).as_text().count("\n")

    assert lines(100) <= 1.1 * lines(5)


def rkl2(time=20, model=MODEL, **options):
    return fedjax.diffuse(NOISY, time, diffusivity=model, method="rkl2", **options)


def test_rkl2_is_of_second_order(x64):
    exact = by_cosines(NOISY, 20)
    errors = [error(rkl2(model=None, cycles=m), exact, NOISY) for m in (20, 40)]
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.4
    errors = [error(rkl2(cycles=m), rkl2(cycles=1000), NOISY) for m in (40, 80)]
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.4


@pytest.mark.parametrize(
    ("model", "time", "tolerance"),
    [
        (MODEL, 20, 1e-3),
        slow(MODEL, 200, 3e-5),
        slow(fedjax.PeronaMalik(0.05, presmooth=1), 10, 1e-4),
        slow(fedjax.EdgeEnhancing(0.05, presmooth=0.5), 5, 1e-4),
    ],
)
def test_the_estimate_is_right_within_a_factor_of_three(model, time, tolerance, caplog, x64):
    with caplog.at_level(logging.INFO, "fedjax"):
        result = rkl2(time, model, tolerance=tolerance)
    _, cycles, estimate = caplog.records[-1].args
    assert estimate <= tolerance
    assert 1 / 3 < estimate / error(result, rkl2(time, model, cycles=1000), NOISY) < 3
    assert_close(result, rkl2(time, model, cycles=cycles), 0)


@pytest.mark.slow
def test_the_gradient_of_rkl2_is_lean():
    def images(derivative):
        def loss(u):
            options = {"method": "rkl2", "cycles": 20, "derivative": derivative}
            return jnp.sum(fedjax.diffuse(u, 500, diffusivity=MODEL, **options) ** 2)

        return temporary_bytes(jax.grad(loss), np.float32(random(128, 128))) / (4 * 128**2)

    assert images("reversed") < images("plain") / 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fedjax.diffuse(NOISY, 1, tolerance=1e-8), "float64"),
        (lambda: fedjax.diffuse(NOISY, 1e6, tolerance=1e-5), "rounding in float32"),
        (lambda: fedjax.diffuse(NOISY, 1, tolerance=0), "positive"),
        (lambda: fedjax.diffuse(NOISY, 1e12, tolerance=1e-3), "limit"),
        (lambda: fedjax.diffuse(NOISY, 1, diffusivity=MODEL, tolerance=1e-3), "rkl2"),
        (lambda: jax.jit(lambda: rkl2(tolerance=1e-3))(), "logs the cycles"),
        (lambda: fedjax.trajectory([[-1]], [1], [2, 1]), "never decrease"),
    ],
)
def test_what_cannot_be_done_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
