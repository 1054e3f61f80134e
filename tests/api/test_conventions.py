"""Input as other libraries write it: honoured, or answered in the user's own terms."""

import re

import numpy as np
import pytest
from cases import EDGES, MASK, laplacian, random
from helpers import assert_close
from scipy.sparse.linalg import aslinearoperator

import fedjax

U, A = random(5, 6), laplacian(6)
BAND = np.ma.masked_equal(np.where(MASK, U, -9999), -9999)


def test_a_masked_array_acts_as_valid_in_a_list_too():
    expected = np.where(MASK, fedjax.diffuse(U, 2, valid=MASK), -9999)
    assert_close(fedjax.diffuse(BAND, 2), expected, 1e-6)
    assert_close(fedjax.diffuse([BAND, BAND], 2, channel_axis=0)[1], expected, 1e-6)
    assert_close(fedjax.scale_space(BAND, [2])[0], expected, 1e-6)
    assert fedjax.estimate_contrast(BAND) == fedjax.estimate_contrast(U, valid=MASK)
    layer, band = fedjax.nnx.Diffusion(1), BAND[..., None]
    assert_close(layer([band])[0][MASK], layer(U[..., None], valid=MASK)[MASK], 1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fedjax.evolve(A, BAND.T, 1),
        lambda: fedjax.diffuse(U, 1, source=BAND),
        lambda: fedjax.diffuse(U, 1, guide=[*BAND], diffusivity=fedjax.PeronaMalik(1)),
    ],
)
def test_a_hidden_value_is_never_read(call):
    with pytest.raises((TypeError, ValueError), match=r"mask|valid="):
        call()


def test_edges_in_both_directions_draw_a_warning():
    with pytest.warns(UserWarning, match=r"edges\[edges\[:, 0\] < edges\[:, 1\]\]"):
        doubled = fedjax.GraphLaplacian([[0, 1], [1, 0]])
    assert_close(doubled(np.array([1.0, 0.0])), np.array([-2, 2]), 0)


@pytest.mark.parametrize("normalize", [None, "symmetric", "random_walk"])
@pytest.mark.parametrize("edges", [[], EDGES[:0]])
def test_a_graph_without_edges_gives_the_input(edges, normalize):
    graph = fedjax.GraphLaplacian(edges, normalize=normalize)
    assert_close(fedjax.evolve(graph, U, 3), U, 1e-7)


def test_data_that_cannot_affect_the_result_may_be_nan():
    def run(gap):
        pulled = fedjax.diffuse([0, 0, 0, 0], 2, target=[1, gap, gap, 3], fidelity=[1, 0, 0, 1])
        return pulled, fedjax.diffuse([0, 1, 0], 2, source=[1, gap, 1], fixed=[False, True, False])

    assert_close(run(np.nan), run(7), 0)


@pytest.mark.parametrize(
    ("call", "named", "hidden"),
    [
        (
            lambda: fedjax.diffuse(U, 40, diffusivity=lambda u: 1e-9 * u, spacing=1e-4),
            "max_diffusivity",
            "tau_max",
        ),
        (lambda: fedjax.diffuse(U, sigma=(2, 1)), "width per axis", "max_time"),
        (lambda: fedjax.diffuse(U, 1, diffusivity=lambda u: np.exp(-u)), "jax.numpy", "Closure"),
        (lambda: fedjax.evolve(aslinearoperator(A), U[0], 1, tau_max=0.5), "jax.numpy", "Closure"),
        (lambda: fedjax.nnx.Diffusion(6)(U[None], mask=MASK), "'mask'", "Settings"),
        (lambda: fedjax.evolve(A, U[0], [1, 2, 3]), "trajectory", "channel_axis"),
        (lambda: fedjax.evolve(A / (1 + np.arange(6))[:, None], U[0], 1), "mass=", "Operator"),
    ],
)
def test_an_error_speaks_of_what_the_user_can_see(call, named, hidden):
    with pytest.raises((TypeError, ValueError), match=named) as error:
        call()
    assert hidden not in str(error.value)
    assert not re.search(r"\b_[A-Za-z]|Traced|Tracer", str(error.value))  # No private name.
