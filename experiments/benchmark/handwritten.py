"""Parallel Numba kernels: the speed that compiled loops reach on this machine."""

import numba
import numpy as np

kernel = numba.njit(parallel=True, fastmath=True)


@kernel
def _step_2d(u: np.ndarray, out: np.ndarray, w: np.ndarray, tau: np.float32) -> None:
    for i in numba.prange(1, u.shape[0] - 1):
        for j in range(1, u.shape[1] - 1):
            c = u[i, j]
            flow = w[0, i, j] * (u[i + 1, j] - c) + w[0, i - 1, j] * (u[i - 1, j] - c)
            flow += w[1, i, j] * (u[i, j + 1] - c) + w[1, i, j - 1] * (u[i, j - 1] - c)
            out[i, j] = c + tau * flow


@kernel
def _step_3d(u: np.ndarray, out: np.ndarray, w: np.ndarray, tau: np.float32) -> None:
    for i in numba.prange(1, u.shape[0] - 1):
        for j in range(1, u.shape[1] - 1):
            for k in range(1, u.shape[2] - 1):
                c = u[i, j, k]
                flow = w[0, i, j, k] * (u[i + 1, j, k] - c)
                flow += w[0, i - 1, j, k] * (u[i - 1, j, k] - c)
                flow += w[1, i, j, k] * (u[i, j + 1, k] - c)
                flow += w[1, i, j - 1, k] * (u[i, j - 1, k] - c)
                flow += w[2, i, j, k] * (u[i, j, k + 1] - c)
                flow += w[2, i, j, k - 1] * (u[i, j, k - 1] - c)
                out[i, j, k] = c + tau * flow


def link_weights(g: np.ndarray) -> np.ndarray:
    """The mean diffusivity on each link, within a frame of zeros."""
    weights = []
    for axis in range(g.ndim):
        along = np.moveaxis(g, axis, 0)
        links = np.concatenate([(along[1:] + along[:-1]) / 2, 0 * along[:1]])
        weights.append(np.pad(np.moveaxis(links, 0, axis), 1))
    return np.ascontiguousarray(np.stack(weights))


def fed_cycle(u: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> np.ndarray:
    u = np.pad(u, 1)
    out, step = np.zeros_like(u), _step_2d if u.ndim == 2 else _step_3d
    for tau in steps.astype(np.float32):
        step(u, out, weights, tau)
        u, out = out, u
    return u[(slice(1, -1),) * u.ndim]


@kernel
def stream(u: np.ndarray, a: np.ndarray, b: np.ndarray, steps: int) -> None:
    """The arrays of a 2-D step passing through memory, without neighbours and in place."""
    u, a, b = u.ravel(), a.ravel(), b.ravel()
    for _ in range(steps):
        for i in numba.prange(u.size):
            u[i] += np.float32(1e-3) * (a[i] * u[i] + b[i])
