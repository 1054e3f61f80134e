"""Fit a confined aquifer's conductivity k and specific storage Ss to a pumping test.

Each file has two columns: the minutes since pumping began, and the head in m at one piezometer.
The defaults describe the test of Oude Korendijk (Kruseman and de Ridder 1970), whose files are
piezometer_h30.txt and piezometer_h90.txt in the GitHub repository mbakker7/ttim.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import fedjax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="+", type=Path)
parser.add_argument("--distances", nargs="+", type=float, default=[30, 90], help="in m, by file")
parser.add_argument("--discharge", type=float, default=788, help="in m³/day")
parser.add_argument("--thickness", type=float, default=7, help="of the aquifer, in m")
parser.add_argument("--radius", type=float, default=0.2, help="of the well, in m")
test = parser.parse_args()
if len(test.files) != len(test.distances):
    parser.error("Give --distances one value for each file.")

series = [np.loadtxt(file, ndmin=2) for file in test.files]
minutes, measured = np.concatenate(series).T
measured *= -np.sign(measured.mean())  # Some files list the drawdown, which is minus the head.
piezometer = np.repeat(np.arange(len(series)), [len(x) for x in series])
days, reading = np.unique(minutes / 1440, return_inverse=True)


def heads(k: jax.Array, storage: jax.Array) -> jax.Array:
    """The head at each time and piezometer. The rings reach far beyond where it falls."""
    rings = fedjax.Cells(np.geomspace(test.radius, 1e6, 241), "cylinder")
    well = fedjax.Neumann(-test.discharge / (2 * np.pi * test.radius * test.thickness))
    aquifer = {"diffusivity": k, "mass": storage, "boundary": [(well, "reflect")], "spacing": rings}
    h = fedjax.simulate(np.zeros(240), days, **aquifer)
    return jax.vmap(lambda h: jnp.interp(np.log(test.distances), np.log(rings.centres), h))(h)


@jax.jit
def linearised(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Jacobian of the residuals in log k and log Ss, and the residuals."""

    def twice(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
        residuals = heads(*jnp.exp(logs))[reading, piezometer] - measured
        return residuals, residuals

    return jax.jacfwd(twice, has_aux=True)(logs)


# The fit starts from a cone of the right depth, which has passed all piezometers early on.
k = test.discharge / (2 * np.pi * test.thickness * abs(measured).max())
start = np.log([k, k * np.median(days) / max(test.distances) ** 2 / 4])
fit = least_squares(
    lambda x: np.float64(linearised(start + x)[1]),
    np.zeros(2),
    lambda x: np.float64(linearised(start + x)[0]),
    xtol=1e-4,
)
k, storage = np.exp(start + fit.x)
variance = np.sum(fit.fun**2) / (len(measured) - 2)
errors = np.array([k, storage]) * np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
print(f"k = {k:.5g} ± {errors[0]:.2g} m/day")
print(f"Ss = {storage:.4g} ± {errors[1]:.2g} per m")
print(f"RMSE = {np.sqrt(np.mean(fit.fun**2)):.4g} m")

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for number, distance in enumerate(test.distances):
    own, colour = piezometer == number, f"C{number}"
    axes.semilogx(minutes[own], measured[own], "o", color=colour, label=f"{distance:g} m")
    axes.semilogx(minutes[own], (measured + fit.fun)[own], color=colour)
axes.set(xlabel="minutes", ylabel="head in m", title=f"k = {k:.3g} m/day, Ss = {storage:.3g} per m")
axes.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/pumping_test.png")
