"""Hard steady states drawn at random, and their exact solutions from SciPy in float64.

Run this file with a number of problems, and it reports on each that fails the promise.
"""

import functools
import sys
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import fedjax

# Each has an axis that is long enough for coarse grids. Seeds take turns, and so share programs.
SHAPES = [(204, 37), (41, 410), (204, 37), (1700,), (204, 37), (6, 7, 203), (204, 37), (41, 410)]
SHAPES += [*SHAPES, (203, 206)]
WEAKEST = 1e-4


class Problem(NamedTuple):
    """All are float32 or boolean. The first axis has a Robin border at its low end."""

    u: np.ndarray
    links: np.ndarray
    fixed: np.ndarray
    valid: np.ndarray
    fidelity: np.ndarray
    target: np.ndarray
    source: np.ndarray
    transfer: np.ndarray
    ambient: np.ndarray


def shape_of(seed):
    return SHAPES[seed % len(SHAPES)]


def _smooth(rng, shape):
    field = ndimage.gaussian_filter(rng.normal(size=shape), rng.choice([1, 3, 10]))
    return (field - field.mean()) / field.std()


def _links(rng, shape):
    """Links between 1e-4 and 1: a rough or a flat ground, with specks, islands and thin walls."""
    ndim, regions = len(shape), np.zeros(shape, int)
    if rng.random() < 0.4:  # Islands of any form.
        regions = np.digitize(_smooth(rng, shape), np.sort(rng.normal(size=rng.integers(1, 4))))
    for number in range(rng.choice([0, 1, 1, 5, 60])):  # Specks, slivers and boxes.
        sides = rng.choice([1, 1, 2, 3, 7, 30], ndim)
        corner = rng.integers(0, shape)
        regions[*map(slice, corner, corner + sides)] = 10 + number
    for number in range(rng.choice([0, 0, 1, 3])):  # Walls of one pixel, some with a gap.
        wall = np.moveaxis(regions, rng.integers(ndim), 0)
        wall[rng.integers(len(wall)), *(slice(rng.integers(2), None),) * (ndim - 1)] = -1 - number
    ground = 10 ** np.minimum(rng.choice([0, 0, 0.3, 1]) * (_smooth(rng, shape) - 1.5), 0)
    edges = np.stack([regions != np.roll(regions, -1, axis) for axis in range(ndim)], -1)
    weak = rng.choice([WEAKEST, WEAKEST, 1e-3, 1e-2])
    return np.maximum(np.where(edges, weak, ground[..., None]), WEAKEST)


def draw(seed):
    rng, shape = np.random.default_rng(seed), shape_of(seed)

    def some(*shares):
        mask = rng.random(shape) < rng.choice(shares)
        mask[*rng.integers(0, shape)] = True
        return mask

    unit, scale = 10.0 ** rng.choice([0, 0, -9, 5]), 10.0 ** rng.choice([0, 0, -3, 4])
    data = _smooth(rng, shape) if rng.random() < 0.5 else 1.0 * (_smooth(rng, shape) > 0)
    data = scale * (data + 0.3 * rng.normal(size=shape) + rng.choice([0, 0, 300]))
    valid = ~some(0, 0, 0.02) & (_smooth(rng, shape) > rng.choice([-9, -9, -1.5]))
    kind = rng.choice(["fixed", "fidelity", "border", "all"])
    fixed = some(0.001, 0.01, 0.05) & (kind in ("fixed", "all"))
    fidelity = some(0.001, 0.05, 1) * 10 ** rng.uniform(
        *rng.choice([[-4, -3], [-4, 6], [0, 1]]), shape
    )
    fidelity *= kind in ("fidelity", "all")
    target = np.where(fidelity > 0, data, rng.choice([65535, -3e38, 0]))  # No-data values.
    if rng.random() < 0.15:  # A weak pull towards a far value.
        where = tuple(rng.integers(0, shape))
        fidelity[where], target[where] = 1e-6, 1e6 * scale
    transfer = 10 ** rng.uniform(-3, 3) * (kind in ("border", "all")) * np.ones(shape[1:])
    source = some(0.001, 1) * rng.normal(rng.choice([0, 1]), 1, shape) * scale
    source *= rng.choice([0, 0, 1e-4, 1e-2, 1])
    arrays = unit * _links(rng, shape), fixed, valid, unit * fidelity, target, unit * source
    problem = Problem(data, *arrays, unit * transfer, data[0])
    problem = Problem(*(x if x.dtype == bool else np.float32(x) for x in map(np.asarray, problem)))
    # Leave out the regions without a way out.
    parts, _ = ndimage.label(problem.valid)
    is_tied = problem.fixed | (problem.fidelity > 0)
    is_tied[0] |= problem.transfer > 0
    return problem._replace(valid=problem.valid & np.isin(parts, parts[is_tied & problem.valid]))


def exact(problem):
    p = Problem(*(x if x.dtype == bool else np.float64(x) for x in problem))
    shape, size = p.u.shape, p.u.size
    number, adjacency = np.arange(size).reshape(shape), 0
    for axis in range(len(shape)):
        here, there = (np.delete(number, end, axis).ravel() for end in (-1, 0))
        weights = p.links[..., axis].ravel()[here] * (
            p.valid.ravel()[here] & p.valid.ravel()[there]
        )
        adjacency = adjacency + sparse.csr_array((weights, (here, there)), (size, size))
    film = np.zeros(shape)
    # The half cell conducts as the nearest link does.
    film[0] = p.transfer * 2 * p.links[0, ..., 0] / (p.transfer + 2 * p.links[0, ..., 0])
    matrix = sparse.csgraph.laplacian(adjacency + adjacency.T) + sparse.diags_array(
        (p.fidelity + film).ravel()
    )
    b = p.source + p.fidelity * np.where(p.fidelity > 0, p.target, 0) + film * p.ambient
    free, result = (p.valid & ~p.fixed).ravel(), p.u.ravel().copy()
    rows = matrix.tocsr()[free]
    result[free] = spsolve(rows[:, free].tocsc(), b.ravel()[free] - rows[:, ~free] @ result[~free])
    return result.reshape(shape)


@functools.partial(jax.jit, static_argnames="tolerance")
def solve(p, tolerance=None):
    low_end = fedjax.Robin(p.transfer, p.ambient), "reflect"
    return fedjax.steady_state(
        p.u,
        diffusivity=fedjax.LinkWeights(p.links),
        boundary=[low_end, *["reflect"] * (p.u.ndim - 1)],
        fixed=p.fixed,
        valid=p.valid,
        fidelity=p.fidelity,
        target=p.target,
        source=p.source,
        tolerance=tolerance,
        full_output=True,
    )


def errors(seed, tolerances=(None,)):
    """The largest error over the range, for each tolerance. It is None without convergence.

    Rounding the result to float32 is not counted.
    """
    problem = draw(seed)
    if not problem.valid.any():
        return [0.0 for _ in tolerances]
    expected = exact(problem)[problem.valid]

    def error(solution):
        excess = abs(np.asarray(solution.value)[problem.valid] - expected) - 1.2e-7 * abs(expected)
        return max(excess.max(), 0) / (np.ptp(expected) or 1) if solution.converged else None

    return [error(solve(problem, tolerance)) for tolerance in tolerances]


if __name__ == "__main__":
    found = {}
    for seed in range(*map(int, sys.argv[1:])):
        (found[seed],) = errors(seed)
        if found[seed] is None or found[seed] > 1e-3:
            print(
                f"Seed {seed}, shape {shape_of(seed)}: {found[seed] or 'not converged'}", flush=True
            )
    measured = [error for error in found.values() if error is not None]
    print(f"{len(measured)} of {len(found)} converged. The largest error is {max(measured):.1e}.")
    sys.exit(max(measured) > 1e-3 or len(found) - len(measured) >= max(len(found) / 1000, 1))
