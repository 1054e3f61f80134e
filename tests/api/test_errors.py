"""Bad arguments: an error if they are concrete, and NaN if they are traced."""

import jax
import numpy as np
import pytest
from cases import EDGES, laplacian, random
from jax.experimental import checkify
from scipy import sparse

import fedjax
from fedjax import PeronaMalik

U, A = random(4, 5), laplacian(4)
KNOWN = U > 0.5


def diffuse(time=1.0, **options):
    return fedjax.diffuse(U, time, **options)


REFUSED = [
    (lambda: diffuse(-1), "time.*-1"),
    (lambda: diffuse(np.nan), "time.*nan"),
    (lambda: diffuse(None), "exactly one of time and sigma"),
    (lambda: diffuse(sigma=1), "exactly one of time and sigma"),
    (lambda: diffuse(None, sigma=-2), "sigma.*-2"),
    (lambda: diffuse([1, 2]), "time has shape.*channel"),
    (lambda: diffuse(3, max_time=2), "raise max_time"),
    (lambda: diffuse(1e30), "limit is 2,000"),
    (lambda: diffuse(cycles=10**12), "limit is 10,000,000"),
    (lambda: diffuse(cycles=0), "cycles.*0"),
    (lambda: diffuse(cycles=2.5), "cycles.*2.5"),
    (lambda: diffuse(spacing=0), "spacing.*0"),
    (lambda: diffuse(spacing=(1, 1, 1)), "spacing.*2 spatial axes"),
    (lambda: diffuse(kernel="boxy"), "kernel.*'box'.*'boxy'"),
    (lambda: diffuse(method="rk4"), "method.*'rk4'"),
    (lambda: diffuse(method="fsi", kernel="binomial"), "kernel='box'"),
    (lambda: diffuse(boundary="wrap"), "boundary.*'periodic'"),
    (lambda: diffuse(derivative="adjoint"), "derivative.*'plain'"),
    (lambda: diffuse(channel_axis=2), "channel_axis.*2"),
    (lambda: diffuse(diffusivity=2, max_diffusivity=1), "raise max_diffusivity"),
    (lambda: diffuse(diffusivity=-U), "diffusivity must be"),
    (lambda: diffuse(diffusivity=U.T), r"diffusivity has shape \(5, 4\)"),
    (lambda: diffuse(diffusivity="rational"), "PeronaMalik"),
    (lambda: diffuse(diffusivity=lambda u: 2 + u), "max_diffusivity"),
    (lambda: diffuse(diffusivity=PeronaMalik([1, 2])), "contrast has shape"),
    (lambda: diffuse(diffusivity=fedjax.Tensor([[0, 0.5], [0.5, 0]])), "positive semidefinite"),
    (lambda: diffuse(diffusivity=fedjax.Tensor([[0.5, 0.2], [0, 0.5]])), "symmetric"),
    (
        lambda: diffuse(diffusivity=fedjax.Tensor(2 * np.eye(2)), max_diffusivity=1),
        "max_diffusivity",
    ),
    (lambda: diffuse(diffusivity=fedjax.Tensor(np.eye(3))), "field has shape"),
    (lambda: diffuse(diffusivity=fedjax.LinkWeights([1, 1, 1])), "weights has shape"),
    (lambda: diffuse(diffusivity=fedjax.LinkWeights([1, -1])), "diffusivity must be"),
    (lambda: diffuse(guide=U), "guide has no effect"),
    (lambda: diffuse(guide=U.T, diffusivity=PeronaMalik(1)), "guide has shape"),
    (lambda: diffuse(guide=U * np.nan, diffusivity=PeronaMalik(1)), "guide.*valid="),
    (lambda: diffuse(valid=U), "valid must be boolean"),
    (lambda: diffuse(fixed=KNOWN.T), "fixed has shape"),
    (lambda: diffuse(fidelity=-1), "fidelity.*-1"),
    (lambda: diffuse(target=U), "without fidelity"),
    (lambda: diffuse(source=np.inf), "source holds NaN or infinity"),
    (lambda: jax.jit(diffuse)(1.0), "max_time"),
    (lambda: jax.jit(lambda c: diffuse(fidelity=c))(1.0), "max_fidelity"),
    (lambda: jax.jit(lambda m: diffuse(cycles=m))(2), "cycles.*static"),
    (lambda: fedjax.diffuse(3.0, 1), "no spatial axis"),
    (lambda: fedjax.diffuse(U[0], 1, diffusivity=fedjax.CoherenceEnhancing()), "2 or 3"),
    (lambda: PeronaMalik(0), "contrast.*positive"),
    (lambda: PeronaMalik(1, function="gauss"), "function.*'tukey'"),
    (lambda: PeronaMalik(1, gradient="sobel"), "gradient.*'directional'"),
    (lambda: PeronaMalik(1, presmooth=-1), "presmooth.*-1"),
    (lambda: fedjax.EdgeEnhancing(np.nan), "contrast.*nan"),
    (lambda: fedjax.CoherenceEnhancing(alpha=2), "alpha.*2"),
    (lambda: fedjax.step_sizes(-1), "n must be at least 0"),
    (lambda: fedjax.step_sizes(10**9), "limit"),
    (lambda: fedjax.step_sizes(3, order="random"), "order"),
    (lambda: fedjax.cycle_time(3, tau_max=0), "tau_max"),
    (lambda: fedjax.evolve(np.triu(A), U, 1), "not symmetric"),
    (lambda: fedjax.evolve(sparse.csr_array(np.triu(A)), U, 1), "not symmetric"),
    (lambda: fedjax.evolve(-A, U, 1), "pass −L"),
    (lambda: fedjax.evolve([[-1, 3], [3, -1]], [1, 1], 1), "negative semidefinite"),
    (lambda: fedjax.evolve(A, U.T, 1), "4 rows"),
    (lambda: fedjax.evolve(A[1:], U, 1), "square"),
    (lambda: fedjax.evolve(A, U, 1, tau_max=50), "tau_max=50"),
    (lambda: fedjax.evolve(lambda v: -v, U, 1), "tau_max is needed"),
    (lambda: fedjax.evolve(lambda v: -100 * v, U, 5, tau_max=1), "unstable"),
    (lambda: fedjax.evolve(lambda u: A, U, 1, tau_max=1), "Nonlinear"),
    (lambda: fedjax.evolve(fedjax.GraphLaplacian(EDGES), U, 1), "from 0 to 3"),
    (lambda: fedjax.GraphLaplacian(EDGES.T), "edges must be"),
    (lambda: fedjax.GraphLaplacian(EDGES, 2), "raise max_weight"),
    (lambda: fedjax.scale_space(U, [2, 1]), "never decrease"),
    (lambda: fedjax.scale_space(U, 1), "sequence"),
    (lambda: jax.jit(lambda t: fedjax.scale_space(U, t))(np.ones(2)), "max_time"),
    (lambda: fedjax.estimate_contrast(U, percentile=101), "percentile"),
    (lambda: fedjax.inpaint(U, U > 2), "at least one"),
    (lambda: fedjax.inpaint(U, KNOWN.T), "known has shape"),
    (lambda: fedjax.inpaint(U, U), "known must be boolean"),
    (lambda: fedjax.inpaint(U, KNOWN, tolerance=0), "tolerance"),
    (lambda: fedjax.fast_jacobi(A, U), "diagonal.*positive"),
    (lambda: fedjax.fast_jacobi(lambda x: x, U), "omega_max"),
    (lambda: fedjax.fast_jacobi(np.eye(4), U, guess=U.T), "guess has shape"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


# Each is sound at 0.5, and not at the value beside it.
TRACED = {
    "max_time": (lambda p: diffuse(p, max_time=1), 2.0),
    "time must": (lambda p: diffuse(None, sigma=p, max_time=1), -0.5),
    "max_diffusivity": (lambda p: diffuse(diffusivity=p * U), 3.0),
    "contrast": (lambda p: diffuse(diffusivity=PeronaMalik(p)), -1.0),
    "eigenvalues": (lambda p: diffuse(diffusivity=fedjax.Tensor(p * np.ones((2, 2)))), 0.7),
    "max_fidelity": (lambda p: diffuse(fidelity=p, max_fidelity=1), 2.0),
    "unstable": (lambda p: fedjax.evolve(p * A, U, 9, tau_max=0.5), 40.0),
    "weights": (lambda p: fedjax.evolve(fedjax.GraphLaplacian(EDGES, p), random(6), 1), 1.1),
}


def test_the_message_survives_vmap_and_grad():
    gradient = jax.vmap(jax.grad(lambda p: diffuse(diffusivity=PeronaMalik(p))[0, 0]))
    error, slopes = checkify.checkify(gradient)(np.array([0.5, -1]))
    assert "contrast" in error.get()
    assert np.isnan(slopes).tolist() == [False, True]


@pytest.mark.parametrize("message", TRACED)
def test_a_traced_value_beyond_its_bound_spoils_only_its_sample(message):
    function, bad = TRACED[message]
    good_result, bad_result = np.asarray(jax.jit(jax.vmap(function))(np.array([0.5, bad])))
    assert np.isfinite(good_result).all()
    assert np.isnan(bad_result).all()
    checked = jax.jit(checkify.checkify(function))
    assert checked(0.5)[0].get() is None
    assert message in checked(bad)[0].get()
