"""Heat on a triangle mesh, with libigl's cotangent Laplacian and masses."""

from pathlib import Path

import igl
import matplotlib.pyplot as plt
import numpy as np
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
