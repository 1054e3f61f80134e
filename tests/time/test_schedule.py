import math

import numpy as np
import pytest
import reference as ref
from helpers import assert_close
from scipy import linalg, ndimage

import fedjax

KERNELS = ["box", "binomial", "max_variance"]


def impulse(size):
    return np.eye(size)[size // 2]


def test_known_box_steps():
    ten, fifty = fedjax.step_sizes(10), fedjax.step_sizes(50, order="ascending")
    assert (round(fedjax.cycle_time(10), 2), round(ten.max(), 2)) == (18.33, 11.25)
    assert fedjax.cycle_time(50) == 425
    assert (round(fifty[0], 6), round(fifty[-1], 2), np.sum(fifty > 0.5)) == (0.25006, 258.48, 25)
    assert fifty.dtype == np.float64


@pytest.mark.parametrize("kernel", KERNELS)
def test_steps_time_and_length_agree(kernel):
    options = {"tau_max": 0.3, "kernel": kernel}
    for n in [*range(1, 60), 1000]:
        time, steps = fedjax.cycle_time(n, **options), fedjax.step_sizes(n, **options)
        assert steps.sum() == pytest.approx(time, rel=1e-10)
        assert np.array_equal(np.sort(steps), fedjax.step_sizes(n, order="ascending", **options))
        assert fedjax.cycle_length(7 * time, cycles=7, **options) == n
        assert fedjax.cycle_length(time * (1 + 1e-9), **options) == n + 1


def test_leja_order_maximises_each_product_of_distances():
    points = 1 / fedjax.step_sizes(15)
    assert points[0] == points.max()
    for k in range(1, 15):
        assert np.abs(points[k:, None] - points[:k]).prod(1).argmax() == 0


def test_changing_the_returned_steps_changes_nothing_else():
    fedjax.step_sizes(4, tau_max=1)[:] = 0
    assert fedjax.step_sizes(4, tau_max=1).min() > 0


def test_the_four_sample_example(x64):
    u, matrix = np.array([1.0, 4, 2, 6]), ref.Grid((4,)).isotropic(1)
    assert_close(matrix @ u, np.array([3, -5, 6, -4]), 0)
    assert_close(fedjax.step_sizes(1), np.array([1 / 3]), 1e-15)
    expected = np.array([2, 7 / 3, 4, 14 / 3])
    assert_close(fedjax.evolve(matrix, u, 1 / 3, cycles=1), expected, 1e-14)
    assert_close(fedjax.diffuse(u, 1 / 3, cycles=1), expected, 1e-14)


@pytest.mark.parametrize(
    ("kernel", "response"),
    [
        ("box", np.full(9, 1 / 9)),
        ("binomial", np.array([math.comb(8, k) / 4**4 for k in range(9)])),
        ("max_variance", np.array([0.5, *[0] * 7, 0.5])),
    ],
)
def test_impulse_responses(kernel, response, x64):
    result = fedjax.diffuse(
        impulse(13), fedjax.cycle_time(4, kernel=kernel), cycles=1, kernel=kernel
    )
    assert_close(result, np.pad(response, 2), 1e-13)


@pytest.mark.parametrize(
    ("kernel", "n", "errors"),
    [
        ("box", 3, [0.39988, 0.11320, 0.05767]),
        ("binomial", 8, [0.01550, 0.00730, 0.00493]),
        ("max_variance", 2, [1.51606, 1.51035, 1.50727]),
    ],
)
def test_errors_against_the_gaussian(kernel, n, errors, x64):
    assert fedjax.cycle_length(6, cycles=3, kernel=kernel) == n
    x, u = np.arange(101) - 50, impulse(101)
    for error in errors:
        u = np.asarray(fedjax.diffuse(u, 2, cycles=1, kernel=kernel))
        variance = np.sum(u * x**2)
        gaussian = np.exp(-(x**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        assert np.abs(u - gaussian).sum() == pytest.approx(error, abs=5e-6)


@pytest.mark.parametrize("n", [1, 10, 100, 1000])
def test_one_float32_cycle_is_a_box_filter(n):
    u = np.random.default_rng(n).random(2500)
    result = fedjax.diffuse(u, fedjax.cycle_time(n), cycles=1)
    assert_close(result, ndimage.uniform_filter1d(u, 2 * n + 1), 1e-3)


def test_convergence_to_the_matrix_exponential_is_first_order(x64):
    matrix, u = ref.Grid((100,)).isotropic(1), np.sin(np.arange(100) / 20)
    exact = linalg.expm(400 * matrix) @ u
    coarse, fine = (np.abs(fedjax.evolve(matrix, u, 400, cycles=m) - exact).max() for m in (5, 20))
    assert math.log(coarse / fine, 4) == pytest.approx(1, abs=0.1)
