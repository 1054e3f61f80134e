"""`inpaint` on a real scene with guided links, beside the best sparse solvers."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
from flax import nnx
from measure import median_times, milliseconds, seconds, table
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from skimage import data

import fedjax

WEAKEST = 1e-4
CONTRASTS = {2: 0.006, 4: 0.02}


def depth_and_colour(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A disparity map and its photograph. A scene beyond 480×640 is mirrored."""
    photograph, _, depth = data.stereo_motorcycle()
    nearest = ndimage.distance_transform_edt(~np.isfinite(depth), return_indices=True)[1]
    layers = np.dstack([depth[tuple(nearest)], photograph / 255])[:480, :640]
    layers = np.pad(layers, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width]
    return layers[..., 0], layers[..., 1:]


def scene(height: int, width: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """A disparity map, and link weights from its photograph.

    Links fall with that `power` of the difference in colour. With 4, small islands abound.
    """
    depth, colour = depth_and_colour(height, width)
    edges = np.stack([np.abs(colour - np.roll(colour, -1, a)).mean(-1) for a in (0, 1)], -1)
    links = WEAKEST + (1 - WEAKEST) / (1 + (edges / CONTRASTS[power]) ** power)
    return depth.astype(np.float32), links.astype(np.float32)


def peers(depth: np.ndarray, known: np.ndarray, links: np.ndarray) -> dict[str, Callable[[], Any]]:
    """Each solves for the free pixels in float64. Set-up counts, but assembling does not."""
    number = np.arange(depth.size, dtype=np.int32).reshape(depth.shape)
    starts = np.r_[number[:-1].ravel(), number[:, :-1].ravel()]
    ends = np.r_[number[1:].ravel(), number[:, 1:].ravel()]
    weights = np.r_[links[:-1, :, 0].ravel(), links[:, :-1, 1].ravel()].astype(float)
    adjacency = sparse.csr_array((weights, (starts, ends)), (depth.size,) * 2)
    rows = sparse.csgraph.laplacian(adjacency + adjacency.T).tocsr()[~known.ravel()]
    mean = depth[known].mean()
    matrix, b = rows[:, ~known.ravel()], -rows[:, known.ravel()] @ (depth[known] - mean)
    by_columns, symmetric = matrix.tocsc(), {"SymmetricMode": True}

    def by_superlu() -> np.ndarray:
        return mean + splu(by_columns, "MMD_AT_PLUS_A", 0, options=symmetric).solve(b)

    def hierarchy() -> Any:  # Without its second pass, it takes about twice as long here.
        return pyamg.ruge_stuben_solver(matrix, CF=("RS", {"second_pass": True}))

    # PyAMG gets the loosest tolerance that keeps our promise: 1e-3 of the range, at every pixel.
    exact, solver, allowed = by_superlu() - mean, hierarchy(), 1e-3 * np.ptp(depth[known])
    tolerance = next(
        tol
        for tol in np.geomspace(1e-2, 1e-9, 15)
        if abs(solver.solve(b, tol=tol, accel="cg") - exact).max() <= allowed
    )
    return {
        "PyAMG": lambda: mean + hierarchy().solve(b, tol=tolerance, accel="cg"),
        "SuperLU": by_superlu,
    }


def complete(depth: Any, known: Any, links: Any) -> Any:
    return fedjax.inpaint(depth, known, diffusivity=fedjax.LinkWeights(links))


def problem(shape: tuple[int, int], power: int, share: float) -> tuple[jax.Array, ...]:
    depth, links = scene(*shape, power)
    return jax.device_put((depth, np.random.default_rng(0).random(shape) < share, links))


def first_gradient_of_the_layer(shape: tuple[int, int]) -> float:
    """The seconds to trace, compile and run the default layer's gradient in its parameters."""
    depth, known, _ = problem(shape, 2, 0.01)
    guide = jax.device_put(depth_and_colour(*shape)[1].astype(np.float32))

    @nnx.jit
    def gradient(layer: nnx.Module, x: jax.Array, known: jax.Array, guide: jax.Array) -> Any:
        return nnx.grad(lambda layer: jnp.mean((layer(x, known, guide=guide) - x) ** 2))(layer)

    layer = fedjax.nnx.Inpaint(1)
    jax.clear_caches()
    return seconds(partial(gradient, layer, depth[..., None], known, guide))


def completion(size: tuple[int, int] = (480, 640), larger: tuple[int, int] = (1520, 2020)) -> None:
    value = jax.jit(complete)
    with_gradient = jax.jit(jax.value_and_grad(lambda *x: jnp.var(complete(*x)), (0, 2)))
    jax.clear_caches()  # An earlier section must not shorten the first call.
    first = seconds(partial(value, *problem(size, 2, 0.01)))
    rows, superlu = [], {}
    for power, share in product(CONTRASTS, (0.01, 0.001)):
        given, large = (problem(shape, power, share) for shape in (size, larger))
        depth, known, links = map(np.asarray, given)
        others = peers(depth, known, links)
        calls = {"value": partial(value, *given), "gradient": partial(with_gradient, *given)}
        times = median_times({**calls, **others, "large": partial(value, *large)}, budget=1.5)
        superlu[power, share] = times["SuperLU"]
        error = np.abs(np.asarray(value(*given))[~known] - others["SuperLU"]()).max()
        rows.append([
            f"Power {power}, {share:.1%} known",
            *(milliseconds(times[name]) for name in ("value", *others)),
            f"{min(times[name] for name in others) / times['value']:.1f}×",
            f"{error / np.ptp(depth[known]):.0e}",
            f"{times['gradient'] / times['value']:.1f}×",
            f"{times['large'] / large[0].size / (times['value'] / depth.size):.1f}×",
        ])  # fmt: skip
    header = ["", "fedjax", "PyAMG", "SuperLU", "Faster by", "Largest error over the range"]
    header += ["With gradient", "Time per pixel at ten times the pixels"]
    table(f"Depth completion, {size[0]}×{size[1]}", header, rows)
    print(
        f"\nOn the first scene, the first call takes {first:.2f} s to trace, compile and run. "
        f"That is {first / superlu[2, 0.01]:.2f} times SuperLU's whole solve."
    )
    print(f"The first gradient of nnx.Inpaint takes {first_gradient_of_the_layer(size):.2f} s.")
