"""Design a heat sink by topology optimisation, with and without the Helmholtz filter.

A plate warms evenly, and is cooled at the middle of its lower edge. Metal may cover 30% of it.
Where should that go, for the lowest mean temperature? Left alone, the design breaks up into
features of one cell. The filter −r² Δv + v = ρ smooths the design ρ over a length r.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fedjax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=50, help="of the optimiser")
STEPS = parser.parse_args().steps

SIZE, SHARE = 96, 0.3
RADII = 0.0, 0.006, 0.015  # The plate's side is 1.
PLASTIC = 1e-3  # Its conductivity. That of the metal is 1.

sink = np.zeros((SIZE, SIZE), bool)
sink[-1, 7 * SIZE // 16 : 9 * SIZE // 16] = True


def filtered(design: jax.Array, radius: float) -> jax.Array:
    # The fidelity pulls v towards the design. No border lets anything out, so the mean is kept.
    return fedjax.steady_state(design, diffusivity=radius**2, fidelity=1.0, spacing=1 / SIZE)


def mean_temperature(design: jax.Array, radius: float) -> tuple[jax.Array, jax.Array]:
    metal = filtered(design, radius)
    conductivity = PLASTIC + (1 - PLASTIC) * metal**3  # The cube makes a mixture a poor choice.
    temperature = fedjax.steady_state(
        np.zeros(design.shape), diffusivity=conductivity, source=1.0, fixed=sink, spacing=1 / SIZE
    )
    return temperature.mean(), metal


@jax.jit
def step(design: jax.Array, radius: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The optimality criteria method: a cell gains metal if that helps more than metal costs."""
    (mean, metal), slope = jax.value_and_grad(mean_temperature, has_aux=True)(design, radius)
    wanted = design * jnp.sqrt(jnp.maximum(-slope, 0))

    def moved(log_price: jax.Array) -> jax.Array:
        return jnp.clip(wanted / jnp.exp(log_price), design - 0.1, design + 0.1).clip(1e-3, 1)

    def bisect(k: int, log_price: jax.Array) -> jax.Array:  # For the price that uses up the metal.
        return log_price + jnp.sign(moved(log_price).mean() - SHARE) * 16 * 0.5**k

    return moved(jax.lax.fori_loop(0, 24, bisect, 0.0)), mean, metal


histories, layouts = {}, {}
for radius in RADII:
    design, histories[radius] = np.full((SIZE, SIZE), SHARE, np.float32), []
    for _ in range(STEPS):
        design, mean, layouts[radius] = step(design, radius)
        histories[radius].append(float(mean))
    print(f"r = {radius}: the mean temperature falls from {histories[radius][0]:.1f} to {mean:.1f}")

figure, row = plt.subplots(1, len(RADII), figsize=(9, 3.4), layout="constrained")
for axes, (radius, metal) in zip(row, layouts.items(), strict=True):
    axes.imshow(metal, cmap="gray_r", vmin=0, vmax=1)
    axes.plot(*np.nonzero(sink)[::-1], color="tab:blue", linewidth=4)
    axes.set_title(f"r = {radius:g}, mean temperature {histories[radius][-1]:.1f}", fontsize=10)
    axes.set(xticks=[], yticks=[])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/helmholtz_filter.png", dpi=100)
