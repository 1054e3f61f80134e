"""The flux through the pores of a phantom electrode, beside JAX's conjugate gradients.

One face is held at 1 and the opposite one at 0. The rival has the diagonal as its preconditioner,
and the loosest tolerance at which no voxel is off by over 1e-3.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from aquifer import GOAL, loosest_tolerance, neighbours
from measure import median_times, milliseconds, seconds, table
from scipy import ndimage

import fedjax


def phantom(n: int, porosity: float = 0.35) -> np.ndarray:
    """The pores between random grains, as far as they reach both faces."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((n,) * 3), 2.5)
    labels, _ = ndimage.label(field < np.quantile(field, porosity))
    return np.isin(labels, np.setdiff1d(np.intersect1d(labels[0], labels[-1]), 0))


def by_fedjax(pores: jax.Array) -> jax.Array:
    ends = fedjax.Dirichlet(1.0), fedjax.Dirichlet(0.0)
    start = jnp.zeros(pores.shape)
    return fedjax.steady_state(start, valid=pores, boundary=[ends, "reflect", "reflect"])


def by_cg(pores: jax.Array, tolerance: float) -> jax.Array:
    def padded(array: jax.Array, axis: int, widths: tuple[int, int]) -> jax.Array:
        return jnp.pad(array, [widths if other == axis else (0, 0) for other in range(3)])

    inside = pores.astype(float)
    links = [jnp.minimum(*neighbours(inside, axis)) for axis in range(3)]
    lower, upper = ([padded(x, a, w) for a, x in enumerate(links)] for w in ((1, 0), (0, 1)))
    inlet, outlet = (
        padded(2 * inside[at], 0, w)
        for at, w in ((np.s_[:1], (0, len(pores) - 1)), (np.s_[-1:], (len(pores) - 1, 0)))
    )
    ties = inlet + outlet + (1 - inside)
    diagonal = ties + sum(lower) + sum(upper)

    def product(x: jax.Array) -> jax.Array:
        result = ties * x
        for axis in range(3):
            low, high = neighbours(x, axis)
            result += lower[axis] * (x - padded(low, axis, (1, 0)))
            result += upper[axis] * (x - padded(high, axis, (0, 1)))
        return result

    slope = inside * jnp.linspace(1, 0, len(pores))[:, None, None]
    solve = partial(jax.scipy.sparse.linalg.cg, M=lambda r: r / diagonal, maxiter=20_000)
    return solve(product, inlet, slope, tol=tolerance)[0]


def porous(n: int = 128) -> None:
    pores, cg = jax.device_put(phantom(n)), jax.jit(by_cg)
    ours = partial(jax.jit(by_fedjax), pores)
    first = {"fedjax": seconds(ours), "JAX's cg": seconds(partial(cg, pores, 1.0))}
    exact = cg(pores, 1e-7)
    tolerance = loosest_tolerance(lambda tol: abs(cg(pores, tol) - exact).max() <= GOAL)
    calls = {"fedjax": ours, "JAX's cg": partial(cg, pores, tolerance)}
    times = median_times(calls)
    first["JAX's cg"] += times["JAX's cg"]  # Its first call above only compiled.
    rows = [
        [
            name,
            milliseconds(times[name]),
            f"{first[name]:.1f} s",
            f"{abs(call() - exact).max():.0e}",
        ]
        for name, call in calls.items()
    ]
    table(f"Pores of {n}³ voxels", ["", "Solve", "First call", "Largest error"], rows)
