"""Heat on a triangle mesh, with libigl's cotangent Laplacian and masses, solved and learned."""

from pathlib import Path

import igl
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from scipy.sparse.linalg import expm_multiply

import fedjax

TIMES = [0.01, 0.05, 0.3]

vertices, faces = igl.upsample(*igl.icosahedron(), 4)
vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
vertices *= 1 + 0.15 * np.prod(np.sin(3.5 * vertices + 1), axis=1, keepdims=True)
laplacian, mass = igl.cotmatrix(vertices, faces), igl.massmatrix(vertices, faces).diagonal()

heat = np.zeros(len(vertices))
hot = np.argmax(vertices @ [1, -1.5, 1])
heat[hot] = 1 / mass[hot]
states = np.asarray(fedjax.trajectory(laplacian, heat, TIMES, mass=mass, tolerance=1e-5))

exact = expm_multiply(laplacian.multiply(TIMES[-1] / mass[:, None]).tocsr(), heat)
error = np.linalg.norm(states[-1] - exact) / np.linalg.norm(heat)
print(f"total heat {states @ mass}; difference from SciPy {error:.1e}")

# From noise before and after diffusion, a layer recovers the time of each of three features.
noise = np.random.default_rng(0).normal(size=(len(vertices), len(TIMES)))
target = fedjax.evolve(laplacian, noise, TIMES, mass=mass, tolerance=1e-5)
layer = fedjax.nnx.GraphDiffusion(len(TIMES), max_time=0.5)
optimizer = nnx.Optimizer(layer, optax.adam(0.1, b1=0.7, b2=0.9), wrt=nnx.Param)


@nnx.jit
def train(layer: fedjax.nnx.GraphDiffusion, optimizer: nnx.Optimizer) -> None:
    def loss(layer: fedjax.nnx.GraphDiffusion) -> jax.Array:
        return (mass @ (layer(noise, laplacian, mass=mass) - target) ** 2).sum()

    optimizer.update(layer, nnx.grad(loss)(layer))


for _ in range(80):
    train(layer, optimizer)
print(f"learned times {layer.current_time()}; true times {TIMES}")

figure, row = plt.subplots(1, 3, figsize=(9, 3), subplot_kw={"projection": "3d"})
figure.subplots_adjust(0, 0, 1, 0.9, 0)
for axes, time, state in zip(row, TIMES, states, strict=True):
    surface = axes.plot_trisurf(*vertices.T, triangles=faces, cmap="plasma", antialiased=False)
    surface.set(array=state[faces].mean(1), clim=(0, state.max()))
    axes.set_title(f"time {time}")
    axes.set_box_aspect((1, 1, 1), zoom=1.5)
    axes.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/mesh.jpg", dpi=100)
