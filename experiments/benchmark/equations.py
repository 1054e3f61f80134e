"""Three equations whose coefficients people fit: a heated plate, a tumour and a sheet of cells.

Each is posed twice on the same grid, once for `fedjax.simulate` and once as a plain rate u' for
the rivals. The methods therefore differ only in how they step through time.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter

import fedjax

sys.path.append(str(Path(__file__).resolve().parents[1]))
from scratch_assay.assays import read as read_assays

Rate = Callable[[Any, Any], Any]  # (u, t) -> u'
Parts = Callable[[Any, Any], tuple[dict[int, Any], Any]]
Solver = Callable[[Any], Any]  # parameters -> readings
GREY, WHITE = 2, 3


@dataclass(frozen=True, kw_only=True)
class Problem:
    title: str
    start: np.ndarray
    parameters: np.ndarray
    duration: float
    readings: int  # They come at equal intervals.
    observe: Callable[[Any], Any] = lambda u: u
    goal: float  # The relative error that the readings may have.
    tau_max: float  # The longest stable explicit step.
    terms: Callable[[Any], dict[str, Any]]  # parameters -> arguments of `simulate`
    # parameters -> (u, t) -> the links along each axis, and the rest of the rate, in plain JAX
    parts: Callable[[Any], Parts]

    @property
    def interval(self) -> float:
        return self.duration / self.readings

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.duration, self.readings + 1)[1:]

    def rate(self, parameters: Any) -> Rate:
        parts = self.parts(parameters)

        def at(u: Any, t: Any) -> Any:
            links, rest = parts(u, t)
            return sum(inflow(u, w, axis) for axis, w in links.items()) + rest

        return at


def simulated(problem: Problem, steps: float | None = None) -> Solver:
    """fedjax, to the problem's goal, or else with so many `steps` for each reading."""
    control: dict[str, Any]
    control = {"max_step": problem.interval / steps} if steps else {"tolerance": problem.goal}
    return lambda parameters: fedjax.simulate(
        problem.start,
        problem.times,
        observe=problem.observe,
        **control,
        **problem.terms(parameters),
    )


def neighbours(g: Any, axis: int) -> tuple[Any, Any]:
    before = (slice(None),) * axis
    return g[(*before, slice(None, -1))], g[(*before, slice(1, None))]


def padded(links: Any, axis: int, widths: tuple[int, int]) -> Any:
    return jnp.pad(links, [widths if a == axis else (0, 0) for a in range(links.ndim)])


def harmonic_links(g: Any, spacing: float) -> dict[int, Any]:
    """For each axis, the conductance of two half cells in series, over the spacing squared."""
    pairs = (neighbours(g, axis) for axis in range(g.ndim))
    return {axis: 2 / spacing**2 * a * b / (a + b + 1e-20) for axis, (a, b) in enumerate(pairs)}


def inflow(u: Any, links: Any, axis: int) -> Any:
    """What each cell gains along one axis. Nothing crosses the border."""
    return jnp.diff(padded(links * jnp.diff(u, axis=axis), axis, (1, 1)), axis=axis)


def plate(n: int = 128) -> Problem:
    """A spot of heat circles on a unit plate whose edges lose heat.

    Sixteen sensors read it, and the parameters are the conductivities of all cells.
    """
    transfer, turning, centres = 5.0, 8 * np.pi, (np.arange(n, dtype=np.float32) + 0.5) / n
    y, x = np.meshgrid(centres, centres, indexing="ij")
    outer = np.isin(np.arange(n), [0, n - 1]).astype(np.float32)
    open_faces = outer[:, None] + outer
    conductivity = np.where(np.hypot(x - 0.6, y - 0.4) < 0.2, 0.1, 0.9).astype(np.float32)

    def heat(u: Any, t: Any) -> Any:
        across, down = x - 0.5 - 0.3 * jnp.cos(turning * t), y - 0.5 - 0.3 * jnp.sin(turning * t)
        return 100 * jnp.exp(-100 * (across**2 + down**2))

    def cooling(k: Any) -> Any:
        """Heat leaves through half a cell and then through the film."""
        return n * open_faces / (1 / (2 * n * k) + 1 / transfer)

    def parts(k: Any) -> Parts:
        links, lost = harmonic_links(k, 1 / n), cooling(k)
        return lambda u, t: (links, heat(u, t) - lost * u)

    return Problem(
        title=f"The plate, {n}²",
        start=np.zeros((n, n), np.float32),
        parameters=conductivity,
        duration=0.25,
        readings=25,
        observe=lambda u: u[n // 8 :: n // 4, n // 8 :: n // 4],
        goal=1e-3,
        tau_max=1 / (4 * n**2),
        terms=lambda k: {
            "diffusivity": fedjax.Harmonic(k),
            "source": heat,
            "boundary": fedjax.Robin(transfer, 0.0),
            "spacing": 1 / n,
        },
        parts=parts,
    )


def phantom() -> np.ndarray:
    """Tissues at 1 mm: an ellipsoid of folded white matter in grey, in fluid and around fluid."""
    shape = 144, 178, 138
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    radius = np.sqrt(sum(a**2 for a in axes))
    folds = gaussian_filter(np.random.default_rng(0).standard_normal(shape, np.float32), 4)
    folded = radius + 0.12 * folds / folds.std()
    layers = [radius > 0.95, (radius > 0.89) | (radius < 0.15), folded > 0.67]
    return np.select(layers, [0, 1, GREY], WHITE).astype(np.uint8)


def tumour(brain: Path | None = None, spacing: int = 2) -> Problem:
    """Fisher's equation in a brain, in millimetres and days, read in two whole scans.

    The parameters are the diffusivities of white and of grey matter, and the rate of growth.
    """
    tissue = phantom() if brain is None else np.load(brain)["tissue"]
    seed = np.round(np.multiply(tissue.shape, [0.3125, 0.618, 0.58]))
    tissue = tissue[::spacing, ::spacing, ::spacing]
    white, grey = tissue == WHITE, tissue == GREY
    axes = np.indices(tissue.shape, sparse=True)
    squared = sum((spacing * a - centre) ** 2 for a, centre in zip(axes, seed, strict=True))
    start = (np.exp(-squared / 20) / 2 * (white | grey)).astype(np.float32)
    if start.max() < 0.01:
        raise ValueError(f"{brain} needs grey ({GREY}) or white ({WHITE}) matter near {seed}.")
    parameters = np.array([0.9, 0.09, 0.05], np.float32)

    def diffusivity(p: Any) -> Any:
        return p[0] * white + p[1] * grey

    def parts(p: Any) -> Parts:
        links = harmonic_links(diffusivity(p), spacing)
        return lambda u, t: (links, p[2] * u * (1 - u))

    return Problem(
        title=f"The tumour{' in a phantom' * (brain is None)}, {'×'.join(map(str, start.shape))}",
        start=start,
        parameters=parameters,
        duration=200.0,
        readings=2,
        goal=5e-3,
        tau_max=spacing**2 / 6,
        terms=lambda p: {
            "diffusivity": fedjax.Harmonic(diffusivity(p)),
            "source": lambda u, t: p[2] * u * (1 - u),
            "spacing": spacing,
        },
        parts=parts,
    )


WIDTH = 1.8  # Millimetres from the second measured position of an assay to its last.


def first_profiles(assays: Path | None) -> np.ndarray:
    """Six densities across a fresh scratch, as shares of 1,700 cells/mm², at 37 positions."""
    if assays is None:
        scratch = 1 / (1 + np.exp((0.42 - np.abs(np.linspace(-0.9, 0.9, 37))) / 0.03))
        noise = np.random.default_rng(0).normal(1, 0.1, (6, 37))
        return np.linspace(0.18, 0.65, 6)[:, None] * (scratch + 0.02) * noise
    try:
        return read_assays(assays).replicates[:, :, 0].mean(1) / 1700
    except ValueError as error:
        raise SystemExit(str(error)) from None


def cell_coefficients(p: Any, u: Any, t: Any) -> tuple[Any, Any]:
    """D and r of u' = (D u_x)_x + r u (1 − u). Both set in after a delay."""
    active = jax.nn.sigmoid(p[3] * t - 3)
    return active * (p[0] + p[1] * u**2), active * p[2]


def cell_links(diffusivity: Any) -> Any:
    spacing = WIDTH / (diffusivity.shape[1] - 1)
    return sum(neighbours(diffusivity, 1)) * (0.5 / spacing**2)


def cells(assays: Path | None = None, n: int = 200) -> Problem:
    """Cells close six scratches, in millimetres and days: a porous Fisher equation with a delay."""
    x, spacing, bound = np.linspace(0, 1, n), WIDTH / (n - 1), 0.096
    rows = [np.interp(x, np.linspace(0, 1, len(row)), row) for row in first_profiles(assays)]
    parameters = np.array([0.005, 0.08, 1.8, 6.0], np.float32)

    def parts(p: Any) -> Parts:
        def at(u: Any, t: Any) -> Any:
            diffusivity, growth = cell_coefficients(p, u, t)
            return {1: cell_links(diffusivity)}, growth * u * (1 - u)

        return at

    return Problem(
        title=f"The cells{' from synthetic profiles' * (assays is None)}, {len(rows)}×{n}",
        start=np.array(rows, np.float32),
        parameters=parameters,
        duration=2.0,
        readings=4,
        goal=1e-3,
        tau_max=spacing**2 / (2 * bound),
        terms=lambda p: {
            "diffusivity": lambda u, t: cell_coefficients(p, u, t)[0],
            "source": lambda u, t: cell_coefficients(p, u, t)[1] * u * (1 - u),
            "channel_axis": 0,
            "spacing": spacing,
        },
        parts=parts,
    )
