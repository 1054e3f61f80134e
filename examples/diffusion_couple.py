"""Learn how the diffusivity of two metals depends on their composition, from one measured profile.

The file has the columns X, the composition from 0 to 1, and dis, the distance in µm. The default
time is that of the couple of titanium and zirconium in the GitHub repository
zhangqi-chen/pyDiffusion (Chen, Zhang and Zhao 2019), whose file is TiZr_exp.csv.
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
parser.add_argument("file", type=Path)
parser.add_argument("published", type=Path, nargs="?", help="a fit to compare with, as TiZr.csv")
parser.add_argument("--hours", type=float, default=100, help="for which the couple was annealed")
options = parser.parse_args()

data = np.sort(np.genfromtxt(options.file, delimiter=",", names=True), order="dis")
x, measured, duration = 1e-6 * (data["dis"] - data["dis"][0]), data["X"], 3600 * options.hours
start = np.repeat(np.round([measured[0], measured[-1]]), 100)  # Two pure metals.
STEPS = 500


def diffusivity(fit: dict[str, jax.Array], u: jax.Array) -> jax.Array:
    """In m²/s. Its logarithm is a cubic, and starts at what spreads over a tenth of the length."""
    return (x[-1] / 10) ** 2 / duration * jnp.exp(jnp.polyval(fit["cubic"], 2 * u - 1))


def profile(fit: dict[str, jax.Array]) -> jax.Array:
    """The composition at each x. The plane of contact is a face, and moves the cells with it."""
    corners = x[-1] * jnp.array([0, fit["contact"], 1])
    cells = fedjax.Cells(jnp.interp(np.arange(201), np.array([0, 100, 200]), corners))
    (u,) = fedjax.simulate(
        start, [duration], diffusivity=lambda u, t: diffusivity(fit, u), spacing=cells
    )
    return jnp.interp(x, cells.centres, u)


def loss(fit: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
    fitted = profile(fit)
    return jnp.log(jnp.mean((fitted - measured) ** 2)), fitted


optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


@jax.jit
def step(fit: dict[str, jax.Array], state: optax.OptState) -> tuple:
    gradient, fitted = jax.grad(loss, has_aux=True)(fit)
    updates, state = optimizer.update(gradient, state)
    updates["contact"] /= 10  # The profile is far more sensitive to it.
    return optax.apply_updates(fit, updates), state, fitted


middle = x[np.argmin(abs(measured - 0.5))] / x[-1]
fit = {"cubic": jnp.zeros(4), "contact": jnp.float32(middle)}
state = optimizer.init(fit)
for _ in range(STEPS):
    fit, state, fitted = step(fit, state)

compositions = np.linspace(0, 1, 101)
learned = np.asarray(diffusivity(fit, compositions))
print(f"RMS misfit: {np.sqrt(np.mean((fitted - measured) ** 2)):.4f}")
for percent in 10, 50, 90:
    print(f"D({percent / 100}) = {learned[percent]:.3g} m²/s")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(data["dis"], measured, "o", fillstyle="none", label="measured")
left.plot(data["dis"], fitted, label="fitted")
left.set(xlabel="distance in µm", ylabel="composition")
right.semilogy(compositions, learned, "C1", label="learned")
if options.published:
    published = np.genfromtxt(options.published, delimiter=",", names=True)
    right.semilogy(published["X"], published["DC"], "k--", label="published")
right.set(xlabel="composition", ylabel="D in m²/s")
left.legend()
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/diffusion_couple.png")
