"""The memory of a gradient through diffusion on a graph, against the time, beside diffrax."""

import argparse
import functools
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from citations import read

import fedjax

FEATURES, TOLERANCE = 64, 1e-4


def with_fedjax(graph: fedjax.GraphLaplacian, x: Any, time: float) -> Any:
    return fedjax.nnx.GraphDiffusion(FEATURES, max_time=2 * time, tolerance=TOLERANCE)(x, graph)


def with_diffrax(graph: fedjax.GraphLaplacian, x: Any, time: float, **options: Any) -> Any:
    term = diffrax.ODETerm(lambda _, u, graph: graph(u))
    options["stepsize_controller"] = diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, time, None, x, graph, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    data = read(parser.parse_args().file)
    x = np.random.default_rng(0).standard_normal((len(data.labels), FEATURES), np.float32)

    def graph(weights: Any) -> fedjax.GraphLaplacian:
        return fedjax.GraphLaplacian(data.edges, weights, normalize="symmetric")

    def inputs(solve: Any) -> str:
        gradient = jax.jit(jax.grad(lambda w, x: jnp.sum(solve(graph(w), x) ** 2), (0, 1)))
        program = gradient.lower(np.ones(len(data.edges), np.float32), x).compile()
        return f"{program.memory_analysis().temp_size_in_bytes / x.nbytes:.0f}"

    print("| Time | fedjax | diffrax | diffrax, `max_steps` just enough |\n|---|---|---|---|")
    for time in 4, 64, 1024:
        solve = functools.partial(with_diffrax, time=time)
        steps = int(solve(graph(1.0), x).stats["num_steps"])
        peers = [lambda g, x, n=n, f=solve: f(g, x, max_steps=n).ys[0] for n in (4096, steps)]
        cells = map(inputs, [functools.partial(with_fedjax, time=time), *peers])
        print(f"| {time:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
