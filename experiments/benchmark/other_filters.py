"""Linear diffusion, coherence-enhancing diffusion and inpainting, each beside a peer."""

import functools
from typing import Any

import diplib
import numpy as np
from measure import camera, compiled, median_times, milliseconds, rms, table, uniform
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

import fedjax

U = camera()
HEADER = ["", "fedjax", "peer", "peer over fedjax", "RMS difference"]


def row(name: str, ours: Any, peer: Any, comparable: bool = True) -> list[str]:
    results = {}
    times = median_times({0: ours, 1: lambda: results.update(peer=peer())}, budget=2)
    difference = f"{rms(ours(), results['peer']):.1e}" if comparable else ""
    return [name, *map(milliseconds, times.values()), f"{times[1] / times[0]:.1f}×", difference]


def diplib_coherence(u: np.ndarray, iterations: int) -> np.ndarray:
    return np.asarray(diplib.CoherenceEnhancingDiffusion(u, 1.0, 3.0, iterations))


def diplib_time_step() -> float:
    """The diffusion time of one iteration, from the decay of a faint wave along strong stripes.

    Most of the image is flat, so that DIPlib diffuses the stripes at its full rate.
    """
    y, x = np.indices((128, 256))
    frequency, iterations, window = 2 * np.pi / 32, 5, np.s_[32:96, 16:48]
    wave = 0.01 * np.cos(frequency * (y + 0.5))
    result = diplib_coherence(np.float32(np.sin(x / 2) * (x < 64) + wave), iterations)
    left = np.sum((result * wave)[window]) / np.sum(wave[window] ** 2)
    return float(-np.log(left) / frequency**2 / iterations)


def direct_inpainting(known: np.ndarray) -> Any:
    ends = np.r_[-1, np.full(len(U) - 2, -2.0), -1]
    line = sparse.diags_array([1.0, ends, 1.0], offsets=[-1, 0, 1], shape=(len(U),) * 2)
    matrix, free = sparse.kronsum(line, line, "csr"), ~known.ravel()
    system, b = -matrix[free][:, free].tocsc(), matrix[free][:, ~free] @ U[known]

    def solve() -> np.ndarray:
        result = U.copy()
        result[~known] = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(b)
        return result

    return solve


def other_filters() -> None:
    rows = []
    for sigma in 2, 10:
        ours = compiled(functools.partial(fedjax.diffuse, sigma=sigma, tolerance=1e-4), U)
        peer = functools.partial(ndimage.gaussian_filter, U, sigma)
        rows.append(row(f"Linear, σ = {sigma}; SciPy's Gaussian filter", ours, peer))

    step, time = diplib_time_step(), 2
    model, iterations = fedjax.CoherenceEnhancing(presmooth=1, integration=3), round(time / step)
    ours = compiled(lambda u: fedjax.diffuse(u, time, diffusivity=model), U)
    name = f"Coherence-enhancing, time {time}; DIPlib, {iterations} iterations of {step:.2f}"
    rows.append(row(name, ours, lambda: diplib_coherence(U, iterations), comparable=False))

    hole = np.pad(np.zeros((100, 100), bool), 206, constant_values=True)
    for name, known in {"5% known": uniform(*U.shape) < 0.05, "a 100² hole": hole}.items():
        ours, peer = compiled(fedjax.inpaint, U, known), direct_inpainting(known)
        rows.append(row(f"Inpainting, {name}; SciPy's SuperLU", ours, peer))
    ours = compiled(lambda u: fedjax.inpaint(u, hole), U)
    rows.append(row("The hole, with a mask that is not traced", ours, peer))
    table("Other filters, 512²", HEADER, rows)
