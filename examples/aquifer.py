"""Recover an aquifer's conductivity from the heads in 20 wells, under 6 pumping tests.

The head h obeys Darcy's law, div(K b ∇h) = what is pumped per area, for the conductivity K and the
thickness b. A river holds the head in the west, and water seeps in from hills in the east.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import fedjax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200, help="of the optimiser")
STEPS = parser.parse_args().steps

SHAPE, CELL, THICKNESS = (32, 48), 25.0, 20.0  # The lengths are in m.
RIVER, HILLS = fedjax.Dirichlet(50.0), fedjax.Neumann(5e-6)  # In m, and in m³/s per m of border.
PUMPING, NOISE = 5e-3, 0.02  # In m³/s, and in m.
SAND = -4.0  # log₁₀ of K in m/s.

rng = np.random.default_rng(0)
y, x = CELL * (np.indices(SHAPE) + 0.5)
gravel = np.exp(-(((y - 520 - 120 * np.sin(x / 190)) / 100) ** 2))
clay = np.exp(-(((x - 620) / 220) ** 2) - ((y - 190) / 120) ** 2)
truth = np.float32(SAND + gravel - 1.2 * clay)

wells = np.mgrid[4:32:8, 4:48:10].reshape(2, -1) + rng.integers(-2, 3, (2, 20))
pumps = wells[:, [1, 4, 7, 10, 13, 17]]
sources = np.zeros((6, *SHAPE))  # In m/s: one pump runs in each test.
sources[np.arange(6), *pumps] = -PUMPING / CELL**2


def heads(log_k: jax.Array, source: jax.Array) -> jax.Array:
    return fedjax.steady_state(
        np.zeros(SHAPE),
        diffusivity=fedjax.Harmonic(THICKNESS * 10**log_k),
        source=source,
        boundary=["reflect", (RIVER, HILLS)],
        spacing=CELL,
    )


@jax.jit
def all_tests(log_k: jax.Array) -> jax.Array:
    return jax.vmap(heads, (None, 0))(log_k, sources)


def readings(log_k: jax.Array) -> jax.Array:
    return all_tests(log_k)[:, *wells]


measured = readings(truth) + rng.normal(0, NOISE, (6, 20))


def field(z: jax.Array) -> jax.Array:
    """120 readings cannot fix 1,536 cells, so we seek smooth fields: blurred white noise."""
    return SAND + 6 * fedjax.diffuse(z, 75.0**2 / 2, spacing=CELL)


def loss(z: jax.Array) -> jax.Array:
    return jnp.sum(((readings(field(z)) - measured) / NOISE) ** 2) + jnp.sum(z**2)


# Each step is kept short, in place of a line search, which would compile the solver once more.
optimizer = optax.chain(optax.lbfgs(1.0, 30, linesearch=None), optax.clip_by_global_norm(0.3))


@jax.jit
def step(z: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(z), state, z)
    return optax.apply_updates(z, updates), state


z = jnp.zeros(SHAPE)
state = optimizer.init(z)
for _ in range(STEPS):
    z, state = step(z, state)

recovered = field(z)
misfit = np.sqrt(np.mean((readings(recovered) - measured) ** 2))
before, error = (np.sqrt(np.mean((guess - truth) ** 2)) for guess in (SAND, recovered))
print(f"RMS error of log₁₀ K: {before:.2f} at the start, {error:.2f} at the end")
print(f"RMS misfit of the heads: {misfit:.3f} m")

panels = {
    "True log₁₀ K (K in m/s)": (truth, {"vmin": -5.2, "vmax": -2.8, "cmap": "BrBG"}),
    "Head in one test (m)": (all_tests(truth)[4], {"cmap": "viridis"}),
    "Recovered log₁₀ K": (recovered, {"vmin": -5.2, "vmax": -2.8, "cmap": "BrBG"}),
}
figure, row = plt.subplots(1, 3, figsize=(11, 2.4), layout="constrained")
for axes, (title, (image, colours)) in zip(row, panels.items(), strict=True):
    figure.colorbar(axes.imshow(image, origin="lower", **colours), shrink=0.9)
    axes.plot(*wells[::-1], "k.", markersize=4)
    axes.plot(*pumps[::-1], "ko", fillstyle="none", markersize=8)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/aquifer.png", dpi=100)
