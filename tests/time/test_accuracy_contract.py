"""The contract of `tolerance` in docs/choosing.md, on random problems, against SciPy in float64.

`make test-deep` draws many more problems, through the variable CONTRACT_EXAMPLES.
"""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import linalg

import fedjax

SHAPE = 7, 9
NODES = SHAPE[0] * SHAPE[1]


class Problem(NamedTuple):
    kind: str  # "grid", "graph", or how a graph is normalised.
    edges: np.ndarray
    weights: np.ndarray
    mass: Any
    source: Any
    u: np.ndarray
    time: float
    tolerance: float
    traced: bool


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(["grid", "graph", "random_walk", "symmetric"])
    dtype = rng.choice([np.float32, np.float32, np.float64])

    def decades(size, most):
        return 10 ** -rng.uniform(0, rng.uniform(0, most), size)

    if kind == "grid":
        number = np.arange(NODES).reshape(SHAPE)
        pairs = (number[:-1], number[1:]), (number[:, :-1], number[:, 1:])
        edges = np.concatenate([np.stack([a.ravel(), b.ravel()], 1) for a, b in pairs])
    else:  # A tree. The higher the power, the more of it hangs on one hub.
        nodes = np.arange(1, NODES)
        edges = np.stack(
            [(nodes * rng.random(NODES - 1) ** rng.choice([1, 30])).astype(int), nodes], 1
        )
    mass = None
    if kind in ("grid", "graph") and rng.random() < 0.6:
        mass = (1 / decades(NODES, 6) * 10 ** rng.uniform(-1, 1)).astype(dtype)
    impulse = np.eye(NODES)[rng.integers(NODES) if mass is None else mass.argmax()]
    u = [rng.normal(size=NODES), impulse, rng.random(NODES) + 10 ** rng.uniform(0, 4)][
        rng.integers(3)
    ]
    source = None
    if kind == "grid" and rng.random() < 0.5:
        source = (rng.normal(size=NODES) * 10 ** rng.uniform(-4, 4)).astype(dtype)
    time = float(np.float32(10 ** rng.uniform(-2, 3.5)))
    tolerance = 10 ** rng.uniform(-5 if dtype == np.float32 else -9, -2)
    weights, traced = decades(len(edges), 8).astype(dtype), rng.random() < 0.5
    return Problem(kind, edges, weights, mass, source, u.astype(dtype), time, tolerance, traced)


def run(problem, u, weights, time, mass):
    options = {"tolerance": problem.tolerance, "max_time": problem.time}
    if mass is not None:
        options["min_mass"] = float(problem.mass.min())
    if problem.kind != "grid":
        normalize = None if problem.kind == "graph" else str(problem.kind)
        graph = fedjax.GraphLaplacian(problem.edges, weights, normalize=normalize)
        return fedjax.evolve(graph, u, time, mass=mass, **options)
    starts, ends = problem.edges.T
    links = jnp.zeros((NODES, 2), u.dtype).at[starts, (ends == starts + 1) * 1].set(weights)
    model = fedjax.LinkWeights(links.reshape(*SHAPE, 2))
    u, mass, source = jax.tree.map(lambda x: x.reshape(SHAPE), (u, mass, problem.source))
    return fedjax.diffuse(u, time, diffusivity=model, mass=mass, source=source, **options).ravel()


def generator(problem, weights, time):
    """time · [[A, source], [0, 0]], and the masses of the norm. The arguments may be complex."""
    adjacency = np.zeros((NODES, NODES), weights.dtype)
    adjacency[tuple(problem.edges.T)] = weights
    degree = (adjacency + adjacency.T).sum(1)
    matrix = adjacency + adjacency.T - np.diag(degree)
    mass = np.ones(NODES) if problem.mass is None else problem.mass.astype(float)
    if problem.kind == "symmetric":
        matrix = matrix / np.sqrt(np.outer(degree, degree))
    elif problem.kind == "random_walk":
        mass = degree
    source = np.zeros(NODES) if problem.source is None else problem.source
    return time * np.pad(np.c_[matrix / mass[:, None], source], ((0, 1), (0, 0))), mass.real


def check(seed):
    problem, rng = draw(seed), np.random.default_rng([seed, 1])
    dtype, weights = problem.u.dtype, problem.weights.astype(float)
    # The direction of the derivative: each weight and the time change by a share of up to 1/2.
    weights_change, time_change = weights * rng.uniform(-0.5, 0.5, len(weights)), problem.time / 2
    matrix, mass = generator(problem, weights, problem.time)
    stepped = generator(
        problem, weights + 1e-30j * weights_change, problem.time + 1e-30j * time_change
    )
    # In the variables √mass · u the matrix is symmetric, which keeps SciPy's own rounding small.
    source_size = 1.0 if problem.source is None else problem.time * np.abs(problem.source).max()
    scale = np.r_[np.sqrt(mass), source_size * np.sqrt(mass.max())]
    pair = (scale[:, None] * x / scale for x in (matrix, stepped[0].imag * 1e30))
    start = scale * np.r_[problem.u, 1]
    exact, exact_change = ((x @ start / scale)[:-1] for x in linalg.expm_frechet(*pair))
    cotangent = (mass * rng.normal(size=NODES)).astype(dtype)

    def with_gradient(u, weights, time, mass):
        value, pull_back = jax.vjp(lambda w, t: run(problem, u, w, t, mass), weights, time)
        return value, pull_back(cotangent)

    arguments = problem.u, problem.weights, dtype.type(problem.time), problem.mass
    try:
        value, (weights_bar, time_bar) = (
            jax.jit(with_gradient) if problem.traced else with_gradient
        )(*arguments)
        value = value if problem.traced else run(problem, *arguments)
    except ValueError as error:
        if "cannot be met" not in str(error):
            raise
        return None

    def size(x, mass):
        return np.linalg.norm(np.sqrt(mass) * x)

    def given_size(mass):
        forced = 0 if problem.source is None else problem.time * size(problem.source, mass)
        return size(problem.u, mass) + forced

    change = np.asarray(weights_bar, float) @ weights_change + float(time_bar) * time_change
    radius = 2 * np.abs(np.diag(matrix)).max()
    allowed = problem.tolerance + np.finfo(dtype).eps * radius / 50
    gradient_size = given_size(mass) * size(cotangent / mass, mass)
    return {
        "value": size(value - exact, mass) / given_size(mass) / problem.tolerance,
        "gradient": abs(change - cotangent @ exact_change) / gradient_size / allowed,
    }


@pytest.mark.slow
@pytest.mark.usefixtures("needs_float64")
@settings(max_examples=int(os.environ.get("CONTRACT_EXAMPLES", 12)))
@given(st.integers(0, 2**32))
def test_values_and_gradients_keep_the_contract(seed):
    with jax.enable_x64():
        shares_of_the_bound = check(seed)
    assume(shares_of_the_bound is not None)  # It was refused.
    assert all(share <= 1 for share in shares_of_the_bound.values()), shares_of_the_bound
