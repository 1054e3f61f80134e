"""Perona-Malik diffusion of a noisy photograph, beside other libraries."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import diffrax
import diplib
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import SimpleITK
from measure import camera, compiled, median_times, milliseconds, rms, table
from medpy.filter.smoothing import anisotropic_diffusion

import fedjax

U, CONTRAST = camera(0.08), 0.1
GOALS, METHODS = {"fsi": 1e-3, "rkl2": 1e-4}, ("fed", "fsi", "rkl2")
MODEL = fedjax.PeronaMalik(CONTRAST, gradient="directional")


def rate(u: Any) -> Any:
    total = 0
    for axis, widths in enumerate([((1, 1), (0, 0)), ((0, 0), (1, 1))]):
        slope = jnp.diff(u, axis=axis)
        total += jnp.diff(jnp.pad(slope / (1 + (slope / CONTRAST) ** 2), widths), axis=axis)
    return total


def explicit(u: Any, time: float, tau: float = 0.25) -> Any:
    return jax.lax.fori_loop(0, round(time / tau), lambda _, u: u + tau * rate(u), u)


@functools.cache
def converged(time: float) -> np.ndarray:
    """Plain explicit steps: 1/64 long up to time 50, while the noise decays, and 1/16 after."""
    start, rest, tau = (U, time, 1 / 64) if time <= 50 else (converged(50), time - 50, 1 / 16)
    return np.asarray(compiled(lambda u: explicit(u, rest, tau), start)())


def ours(u: Any, time: float, cycles: int, method: Any = "fsi") -> Any:
    return fedjax.diffuse(u, time, diffusivity=MODEL, cycles=cycles, method=method)


def fewest_cycles(time: float, method: str) -> int:
    errors = ((m, rms(ours(U, time, m, method), converged(time))) for m in range(3, 100))
    return next(m for m, error in errors if error <= GOALS[method])


def medpy(time: float) -> np.ndarray:
    return anisotropic_diffusion(U, round(4 * time), CONTRAST, gamma=0.25, option=2)


def adaptive(u: Any, time: float) -> Any:
    term = diffrax.ODETerm(lambda t, u, _: rate(u))
    controller = diffrax.PIDController(rtol=1e-3, atol=1e-3)
    solution = diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, time, 0.1, u, stepsize_controller=controller
    )
    return solution.ys[0]


def beside_medpy() -> None:
    rows = []
    for time in 50, 500:
        cycles, results = {method: fewest_cycles(time, method) for method in GOALS}, {}
        calls = {
            method: compiled(functools.partial(ours, time=time, cycles=m, method=method), U)
            for method, m in cycles.items()
        }
        times = median_times({**calls, "MedPy": lambda t=time, r=results: r.update(MedPy=medpy(t))})
        results |= {method: call() for method, call in calls.items()}
        cells = {
            k: f"{milliseconds(t)}, {rms(results[k], converged(time)):.1e}"
            for k, t in times.items()
        }
        for method, m in cycles.items():
            speedup = f"{times['MedPy'] / times[method]:.0f}×"
            rows.append(
                [time, f"{method.upper()}, {m} cycles", cells[method], cells["MedPy"], speedup]
            )
    header = ["Time", "Method", "fedjax: time, error", "MedPy: time, error", "Faster by"]
    table("Perona-Malik to an RMS error of 1e-3 with FSI, and of 1e-4 with RKL2", header, rows)


def peers(out: Path, time: float = 50) -> None:
    def gradient(function: Callable[[Any], Any]) -> Callable[[], Any]:
        return compiled(jax.value_and_grad(lambda u: jnp.sum(function(u) ** 2)), U)

    steps, eight_bit = round(4 * time), np.uint8(np.dstack([U.clip(0, 1) * 255] * 3))
    itk, cycles = SimpleITK.GetImageFromArray(U), (2, 5, 10, 20, 50)
    same = {
        "MedPy": functools.partial(medpy, time),
        "DIPlib": lambda: diplib.PeronaMalikDiffusion(U, steps, CONTRAST, 0.25, "quadratic"),
        "Explicit steps in JAX": compiled(lambda u: explicit(u, time), U),
        "diffrax": compiled(lambda u: adaptive(u, time), U),
    }
    others = {
        "SimpleITK": lambda: SimpleITK.GradientAnisotropicDiffusion(itk, 0.125, 1.0, 1, 2 * steps),
        "OpenCV ximgproc": lambda: cv2.ximgproc.anisotropicDiffusion(
            eight_bit, 0.125, CONTRAST, steps
        ),
        "Gradient: fedjax FED, 20 cycles": gradient(lambda u: ours(u, time, 20, "fed")),
        "Gradient: fedjax FSI, 5 cycles": gradient(lambda u: ours(u, time, 5)),
        "Gradient: fedjax RKL2, 10 cycles": gradient(lambda u: ours(u, time, 10, "rkl2")),
        "Gradient: diffrax": gradient(lambda u: adaptive(u, time)),
    }
    schemes = {
        (method, m): compiled(functools.partial(ours, time=time, cycles=m, method=method), U)
        for method in METHODS
        for m in cycles
    }
    times = median_times({**schemes, **same}, budget=1) | median_times(others, budget=1)
    errors = {key: rms(call(), converged(time)) for key, call in {**schemes, **same}.items()}
    inner = np.s_[60:-60, 60:-60]  # DIPlib's border is not a reflecting one.
    errors["DIPlib"] = rms(np.asarray(same["DIPlib"]())[inner], converged(time)[inner])

    def cells(key: Any) -> list[str]:
        return [milliseconds(times[key]), f"{errors[key]:.1e}" if key in errors else ""]

    table(f"Peers at time {time}", ["", "time", "error"], [[k, *cells(k)] for k in same | others])
    rows = [[m, *(", ".join(cells((method, m))) for method in METHODS)] for m in cycles]
    table("Time and RMS error", ["Cycles", *map(str.upper, METHODS)], rows)

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    curves = {f"fedjax {name.upper()}": [(name, m) for m in cycles] for name in METHODS}
    for label, keys in (curves | {name: [name] for name in same}).items():
        axes.loglog([1e3 * times[k] for k in keys], [errors[k] for k in keys], "o-", label=label)
    axes.set(xlabel="milliseconds", ylabel="RMS error", title=f"Perona-Malik, 512², time {time}")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(out / "error_against_time.png", dpi=100)
