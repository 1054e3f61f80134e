"""Calls of what commit 1130b95 released beyond `calls.py`. Running this file records them.

`results_1130b95.npz` was recorded from that commit, and must never be rewritten. The simulations
take steps so short that their results are those of the equation, whichever steps are chosen.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from release.calls import EDGES, MASK, G, U, gradient, random, results

import fedjax
from fedjax import Dirichlet, Harmonic, Neumann, Robin

GRAPH = fedjax.GraphLaplacian(EDGES, random(len(EDGES)))


def plate(g, rate):
    return fedjax.simulate(
        U,
        [0.5, 2.0],
        diffusivity=Harmonic(g),
        source=lambda u, t: rate * u * (1 - u),
        boundary=[(Dirichlet(lambda t: t / 2), Robin(2.0, 0.3)), "periodic"],
        valid=MASK,
        observe=lambda u: u[::4, ::4],
        max_step=0.004,
        max_diffusivity=1.0,
    )


def rod():
    return fedjax.simulate(
        U[:, :2],
        [0.1, 0.4],
        diffusivity=lambda u, t: 1 + u * t,
        boundary=[(Neumann(jnp.cos), "reflect")],
        mass=1 + G[:, 0],
        fidelity=0.5,
        spacing=0.5,
        channel_axis=-1,
        max_step=0.001,
        max_diffusivity=3.0,
    )


def aquifer(g):
    ends = Dirichlet(1.0), Robin(0.5, 0.0)
    return fedjax.steady_state(
        U, diffusivity=Harmonic(g), source=U / 500, boundary=[ends, "reflect"]
    )


def graph_layers():
    ours = fedjax.nnx.GraphDiffusion(2, time=[1.0, 3.0], fidelity=0.2, rngs=nnx.Rngs(0))
    linen, x = fedjax.linen.GraphDiffusion(max_time=4.0), random(3, 33, 2)
    variables = linen.init(jax.random.key(0), x, GRAPH)
    slopes = gradient(lambda variables: linen.apply(variables, x, GRAPH), variables)
    return (
        nnx.state(ours),
        ours(x, GRAPH, mass=1 + G[:, 0]),
        linen.apply(variables, x, GRAPH),
        slopes,
    )


def image_model_at_a_border():
    options = {"diffusivity": fedjax.PeronaMalik(0.5), "boundary": Dirichlet(0.5)}
    return fedjax.simulate(U[:9, :8], [1.0], max_step=0.004, **options), fedjax.diffuse(
        U, 2, diffusivity=lambda u: 1 / (1 + u * u), boundary=Dirichlet(0.5)
    )


CALLS = {
    "a plate": lambda: (plate(G, 0.5), gradient(plate, G, 0.5)),
    "a rod": rod,
    "a simulation on a graph": lambda: fedjax.simulate(
        U[:, 0], [1.0], operator=GRAPH, source=lambda u, t: -u * u, max_step=0.002
    ),
    "an aquifer": lambda: (aquifer(G), gradient(aquifer, G)),
    "a filter with masses": lambda: fedjax.steady_state(U, diffusivity=4.0, fidelity=1.0, mass=G),
    "graph layers": graph_layers,
    "an image model at a border": image_model_at_a_border,
}

if __name__ == "__main__":
    found = {k: v for name in CALLS for k, v in results(name, CALLS).items()}
    np.savez_compressed(sys.argv[1], **found)
