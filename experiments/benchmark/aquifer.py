"""`steady_state` on an aquifer, beside PyAMG, SuperLU and JAX's conjugate gradients.

The head h obeys div(K ∇h) + source = 0, and the gradient is that of the squared drawdown at the
wells with respect to ln K. A peer gets the loosest tolerance at which no cell is off by over 1e-3
of the range, which it could not know in practice. fedjax bounds that error by itself, and runs
with its default arguments.
"""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
from measure import median_times, milliseconds, seconds, table
from scipy import fft, sparse
from scipy.sparse.linalg import splu

import fedjax

Shape = tuple[int, ...]
Solver = Callable[[np.ndarray], np.ndarray]  # From b to B⁻¹ b.

SHAPES = (512, 512), (96, 96, 96)
CELL, RIVER, INFLOW = 10.0, 50.0, 1e-7  # In m, m and m/s.
GOAL = 1e-3
HIERARCHIES = {
    "Ruge-Stüben": pyamg.ruge_stuben_solver,
    "Ruge-Stüben with a second pass": partial(
        pyamg.ruge_stuben_solver, CF=("RS", {"second_pass": True})
    ),
    "smoothed aggregation": pyamg.smoothed_aggregation_solver,
}
LARGEST_CUBE_FOR_SUPERLU = 32


def problem(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """ln K and the source, in float32. The last axis runs from a river to hills.

    ln K is Gaussian, and as rough as an exponential covariance over 8 cells makes it. It is cut off
    at three standard deviations, where K is 10⁻⁶ and 10⁻² m/s. Eight wells, which reach through the
    whole depth of a volume, pump twice what the hills supply.
    """
    rng = np.random.default_rng(0)
    waves = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in shape), indexing="ij", sparse=True)
    amplitude = (1 + 8**2 * sum(k**2 for k in waves)) ** (-(len(shape) + 1) / 4)
    field = fft.ifftn(amplitude * fft.fftn(rng.normal(size=shape))).real
    log_k = np.log(10) * (-4 + 2 / 3 * np.clip((field - field.mean()) / field.std(), -3, 3))
    source = np.zeros(shape)
    rows, columns = (rng.uniform(0.1, 0.9, (8, 2)) * shape[-2:]).astype(int).T
    source[..., rows, columns] = -2 * INFLOW * shape[-2] / CELL / 8
    return log_k.astype(np.float32), source.astype(np.float32)


def heads(log_k: jax.Array, source: jax.Array) -> jax.Array:
    ends = fedjax.Dirichlet(RIVER), fedjax.Neumann(INFLOW)
    return fedjax.steady_state(
        jnp.zeros_like(source),
        diffusivity=fedjax.Harmonic(jnp.exp(log_k)),
        source=source,
        boundary=["reflect"] * (source.ndim - 1) + [ends],
        spacing=CELL,
    )


def with_gradient(solve: Callable[..., jax.Array]) -> Callable[..., Any]:
    def loss(log_k: jax.Array, source: jax.Array, *rest: Any) -> jax.Array:
        return jnp.sum(jnp.where(source != 0, solve(log_k, source, *rest) - RIVER, 0) ** 2) / 2

    return jax.jit(jax.value_and_grad(loss))


def neighbours(array: Any, axis: int) -> tuple[Any, Any]:
    """The values at the low and the high end of each link along `axis`."""
    before = (slice(None),) * axis
    return array[*before, :-1], array[*before, 1:]


def heads_by_cg(log_k: jax.Array, source: jax.Array, tolerance: float) -> jax.Array:
    """The same cells and links, without a matrix, and with the diagonal as the preconditioner."""
    k, axes = jnp.exp(log_k), range(log_k.ndim)
    links = [2 / sum(neighbours(1 / k, axis)) for axis in axes]

    def padded(array: jax.Array, axis: int, widths: tuple[int, int]) -> jax.Array:
        return jnp.pad(array, [widths if other == axis else (0, 0) for other in axes])

    lower = [padded(links[axis], axis, (1, 0)) for axis in axes]
    upper = [padded(links[axis], axis, (0, 1)) for axis in axes]
    to_river = jnp.zeros_like(k).at[..., 0].set(2 * k[..., 0])
    diagonal = to_river + sum(lower) + sum(upper)

    def product(x: jax.Array) -> jax.Array:
        result = to_river * x
        for axis in axes:
            low, high = neighbours(x, axis)
            result += lower[axis] * (x - padded(low, axis, (1, 0)))
            result += upper[axis] * (x - padded(high, axis, (0, 1)))
        return result

    b = (source * CELL**2).at[..., -1].add(INFLOW * CELL)
    solve = partial(jax.scipy.sparse.linalg.cg, M=lambda r: r / diagonal, maxiter=20_000)
    return RIVER + solve(product, b, tol=tolerance)[0]


class Assembled:
    """B x = b for x = h − `RIVER`, as a sparse matrix in float64."""

    def __init__(self, log_k: np.ndarray, source: np.ndarray) -> None:
        self.k, self.is_well = np.exp(log_k.astype(float)), source.ravel() != 0
        k, axes = self.k, range(log_k.ndim)
        self.links = [2 / sum(neighbours(1 / k, axis)) for axis in axes]
        number = np.arange(k.size, dtype=np.int32).reshape(k.shape)
        ends = np.hstack([np.reshape(neighbours(number, axis), (2, -1)) for axis in axes])
        weights = np.concatenate(self.links, axis=None)
        adjacency = sparse.csr_array((weights, tuple(ends)), (k.size, k.size))
        to_river, b = np.zeros(k.shape), source.astype(float) * CELL**2
        to_river[..., 0] = 2 * k[..., 0]
        b[..., -1] += INFLOW * CELL
        laplacian = sparse.csgraph.laplacian(adjacency + adjacency.T)
        self.matrix, self.b = (laplacian + sparse.diags_array(to_river.ravel())).tocsr(), b.ravel()

    def gradient(self, solver: Solver, x: np.ndarray) -> np.ndarray:
        """−yᵀ (∂B / ∂ln K) x, for the adjoint y. A link w changes by w² / 2K for either end."""
        k = self.k
        x, y = x.reshape(k.shape), solver(self.is_well * x).reshape(k.shape)
        gradient = np.zeros(k.shape)
        for axis, link in enumerate(self.links):
            for end in neighbours(gradient, axis):
                end -= link**2 * np.diff(x, axis=axis) * np.diff(y, axis=axis)
        gradient /= 2 * k
        gradient[..., 0] -= 2 * k[..., 0] * x[..., 0] * y[..., 0]
        return gradient


class Outcome(NamedTuple):
    """The seconds for the solve and for the solve with its gradient, and their results."""

    solve: float
    both: float
    x: np.ndarray
    gradient: np.ndarray


def error(ours: Any, exact: np.ndarray) -> float:
    return float(np.abs(np.ravel(ours) - exact.ravel()).max() / np.ptp(exact))


def time_on_host(system: Assembled, set_up: Callable[[], Solver]) -> Outcome:
    """The median of some runs. Set-up counts, and serves the adjoint too. Assembly does not."""
    solves, boths = [], []
    while sum(boths) < 3:
        start = time.perf_counter()
        solver = set_up()
        x = solver(system.b)
        solves.append(time.perf_counter() - start)
        gradient = system.gradient(solver, x)
        boths.append(time.perf_counter() - start)
    return Outcome(statistics.median(solves), statistics.median(boths), x, gradient)


def time_in_jax(value: Callable[..., Any], both: Callable[..., Any], *given: Any) -> Outcome:
    """The median of some runs, after one that compiles."""
    x, gradient = np.asarray(value(*given), float) - RIVER, np.asarray(both(*given)[1])
    calls = partial(value, *given), partial(both, *given)
    times = [seconds(call) for call in calls]
    if sum(times) < 2:
        times = list(median_times(dict(enumerate(calls)), budget=1.5).values())
    return Outcome(*times, x, gradient)


def superlu(matrix: sparse.csc_array) -> Solver:
    return splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def why_not_superlu(side: int) -> str:
    """Extrapolates from two smaller cubes."""
    sides, times = (LARGEST_CUBE_FOR_SUPERLU * 3 // 4, LARGEST_CUBE_FOR_SUPERLU), []
    for n in sides:
        times.append(seconds(partial(superlu, Assembled(*problem((n,) * 3)).matrix.tocsc())))
    power = math.log(times[1] / times[0], sides[1] / sides[0])
    return (
        f"SuperLU is left out. It takes {times[0]:.1f} s at {sides[0]}³ and {times[1]:.1f} s at "
        f"{sides[1]}³, so it would take about {times[1] * (side / sides[1]) ** power:,.0f} s."
    )


def tuned_pyamg(system: Assembled) -> tuple[str, float, Outcome]:
    """The quicker hierarchy, its loosest tolerance, and a tight solution with its gradient."""
    matrix, b, hierarchies, set_ups = system.matrix, system.b, {}, {}
    for name, build in HIERARCHIES.items():
        start = time.perf_counter()
        hierarchies[name] = build(matrix)
        set_ups[name] = time.perf_counter() - start
    tight = partial(hierarchies["Ruge-Stüben"].solve, tol=1e-8, accel="cg", maxiter=500)
    exact = tight(b)
    if np.linalg.norm(b - matrix @ exact) > 1e-7 * np.linalg.norm(b):
        raise RuntimeError("The reference solution has not converged.")

    def first_good_iterate(name: str) -> tuple[float, str, float]:
        """The time up to it, the name, and the tolerance that stops there."""

        def watch(x: np.ndarray) -> None:
            if error(x, exact) <= GOAL:
                raise StopIteration(x)

        start = time.perf_counter()
        try:
            hierarchies[name].solve(b, tol=1e-12, accel="cg", maxiter=500, callback=watch)
        except StopIteration as stop:
            duration = set_ups[name] + time.perf_counter() - start
            residual = np.linalg.norm(b - matrix @ stop.value) / np.linalg.norm(b)
            return duration, name, 1.01 * float(residual)
        return math.inf, name, 0.0

    _, name, tolerance = min(map(first_good_iterate, hierarchies))
    return name, tolerance, Outcome(0, 0, exact, system.gradient(tight, exact))


def loosest_tolerance(is_good: Callable[[float], bool]) -> float:
    """By bisection between 10⁻⁶ and 10⁻¹, to within a factor of 1.5."""
    good, bad = 1e-6, 1e-1
    for _ in range(5):
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if is_good(middle) else (good, middle)
    return good


def compare(shape: Shape) -> None:
    arrays = problem(shape)
    system, given = Assembled(*arrays), jax.device_put(arrays)
    value, both = jax.jit(heads), with_gradient(heads)
    first = [seconds(partial(call, *given)) for call in (value, both)]
    ours = {"fedjax": time_in_jax(value, both, *given)}

    name, tolerance, exact = tuned_pyamg(system)

    def multigrid() -> Solver:
        hierarchy = HIERARCHIES[name](system.matrix)
        return partial(hierarchy.solve, tol=tolerance, accel="cg", maxiter=500)

    peers = {f"PyAMG, {name}, tolerance {tolerance:.1e}": time_on_host(system, multigrid)}
    cg = jax.jit(heads_by_cg)
    tol = loosest_tolerance(lambda tol: error(cg(*given, tol) - RIVER, exact.x) <= GOAL)
    peers[f"JAX's cg, tolerance {tol:.1e}"] = time_in_jax(
        cg, with_gradient(heads_by_cg), *given, tol
    )
    is_too_large = len(shape) == 3 and math.prod(shape) > LARGEST_CUBE_FOR_SUPERLU**3
    if not is_too_large:
        peers["SuperLU"] = time_on_host(system, partial(superlu, system.matrix.tocsc()))

    best_solve, best_both = (
        min(x.solve for x in peers.values()),
        min(x.both for x in peers.values()),
    )
    rows = [
        [
            label,
            f"{milliseconds(outcome.solve)} ({best_solve / outcome.solve:.2f}×)",
            f"{milliseconds(outcome.both)} ({best_both / outcome.both:.2f}×)",
            f"{error(outcome.x, exact.x):.1e}",
            f"{error(outcome.gradient, exact.gradient):.1e}",
        ]
        for label, outcome in (ours | peers).items()
    ]
    header = ["", "Solve", "With gradient", "Largest error over the range", "That of the gradient"]
    table(f"An aquifer of {'×'.join(map(str, shape))} cells", header, rows)
    print("\nIn brackets is the best peer's time over that of the row.")
    print(f"fedjax's first call takes {first[0]:.1f} s, and {first[1]:.1f} s with the gradient.")
    if is_too_large:
        print(why_not_superlu(round(math.prod(shape) ** (1 / 3))))


def aquifer(shapes: Sequence[Shape] = SHAPES) -> None:
    for shape in shapes:
        compare(shape)
