"""The errors of the defaults, and what a tolerance costs."""

import functools
from typing import Any

import jax
import networkx
import numpy as np
import pygsp
from measure import camera, compiled, median_times, milliseconds, rms, seconds, table
from perona_malik import MODEL, converged
from scipy import fft, sparse
from scipy.sparse.linalg import expm_multiply

import fedjax

U, TOLERANCE = camera(0.08), 1e-5


def by_cosines(u: np.ndarray, time: float) -> np.ndarray:
    rates = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in u.shape))
    return fft.idctn(fft.dctn(u.astype(float)) * np.exp(-time * rates))


@functools.cache
def hubs() -> tuple[fedjax.GraphLaplacian, Any, np.ndarray, np.ndarray]:
    """A graph, its adjacency, 32 channels of noise, and those at time 1."""
    edges = np.array(networkx.barabasi_albert_graph(20_000, 4, seed=0).edges)
    adjacency = sparse.csr_matrix((np.ones(len(edges)), edges.T), (20_000,) * 2)
    adjacency += adjacency.T
    x = np.random.default_rng(0).standard_normal((20_000, 32), np.float32)
    exact = expm_multiply(-sparse.csgraph.laplacian(adjacency).tocsr(), x.astype(float))
    return fedjax.GraphLaplacian(edges), adjacency, x, exact


def errors() -> None:
    def cells(result: Any, exact: np.ndarray) -> list[str]:
        error = np.asarray(result, float) - exact
        shares = np.linalg.norm(error) / np.linalg.norm(exact), abs(error).max() / abs(exact).max()
        return [f"{share:.0e}" for share in shares]

    impulse, (graph, _, x, on_graph) = np.pad([[1.0]], 64), hubs()
    cases = {
        "Photograph, linear, time 50": (
            functools.partial(fedjax.diffuse, U, 50),
            by_cosines(U, 50),
        ),
        "Impulse, linear, time 50": (
            functools.partial(fedjax.diffuse, impulse, 50),
            by_cosines(impulse, 50),
        ),
        "Noise on a graph with hubs, time 1": (
            functools.partial(fedjax.evolve, graph, x, 1),
            on_graph,
        ),
    }
    rows = [
        [name, *cells(run(), exact), *cells(run(tolerance=TOLERANCE), exact)]
        for name, (run, exact) in cases.items()
    ]
    run, exact = functools.partial(fedjax.diffuse, U, 50, diffusivity=MODEL), converged(50)
    refined = run(method="rkl2", tolerance=1e-4)
    rows.append(["Photograph, Perona-Malik, time 50", *cells(run(), exact), *cells(refined, exact)])
    header = ["", "default: RMS", "largest", "with a tolerance: RMS", "largest"]
    table("Errors, relative to the exact result's RMS and peak", header, rows)


def tolerances() -> None:
    rows = []
    for time in 2, 50, 2_000:
        runs = (
            functools.partial(fedjax.diffuse, time=time, tolerance=t) for t in (TOLERANCE, None)
        )
        times = median_times({i: compiled(run, U) for i, run in enumerate(runs)}, budget=1)
        rows.append(
            [f"{time:,}", *map(milliseconds, times.values()), f"{times[0] / times[1]:.2f}×"]
        )
    table("Linear diffusion of 512²", ["Time", "tolerance 1e-5", "default", "ratio"], rows)

    graph, adjacency, x, exact = hubs()
    matrix, peer = -sparse.csgraph.laplacian(adjacency).tocsr(), pygsp.graphs.Graph(adjacency)
    peer.estimate_lmax()
    heat = functools.partial(pygsp.filters.Heat(peer, peer.lmax).filter, x)
    calls = {"fedjax": compiled(lambda x: fedjax.evolve(graph, x, 1, tolerance=TOLERANCE), x)}
    # PyGSP gets the least order that meets the tolerance, though fedjax's error is lower still.
    order = next(n for n in range(30, 200, 4) if rms(heat(order=n), exact) <= TOLERANCE)
    calls[f"PyGSP, order {order}"] = functools.partial(heat, order=order)
    calls["SciPy's `expm_multiply`"] = functools.partial(expm_multiply, matrix.astype("f4"), x)
    times = median_times(calls, budget=2)
    rows = [
        [name, milliseconds(t), f"{rms(calls[name](), exact):.0e}", f"{t / times['fedjax']:.1f}×"]
        for name, t in times.items()
    ]
    table("Heat on a graph with hubs", ["", "time", "error", "over fedjax"], rows)

    def first_call(levels: int) -> str:
        jax.clear_caches()
        times, model = np.geomspace(0.5, 50, levels), fedjax.PeronaMalik(0.1)
        run = jax.jit(lambda u: fedjax.scale_space(u, times, diffusivity=model))
        return f"{seconds(lambda: run.lower(U).compile()):.1f} s"

    table("Compiling `scale_space`", ["Levels", "time"], [[n, first_call(n)] for n in (5, 100)])
