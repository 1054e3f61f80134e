"""The classic study of FED's kernels, as six figures."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import fedjax

KERNELS: list[Any] = ["box", "binomial", "max_variance"]
X = np.arange(-50, 51)
IMPULSE = (X == 0).astype(float)


def stepped(u: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """The state after each explicit step, in the precision of `u`."""
    states = [u]
    for tau in steps.astype(u.dtype):
        fluxes = np.pad(np.diff(states[-1]), 1)
        states.append(states[-1] + tau * np.diff(fluxes))
    return states[1:]


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def inner_steps() -> Figure:
    figure, grid = panels(2, 5, (10, 3.8), sharex=True)
    steps = fedjax.step_sizes(10, order="ascending")
    for axes, tau, state in zip(grid.flat, steps, stepped(IMPULSE, steps), strict=True):
        axes.bar(X, state)
        axes.set(title=f"after τ = {tau:.2f}", xlim=(-13, 13))
    figure.suptitle("Ten steps turn an impulse into the box filter of width 21")
    return figure


def time_line() -> Figure:
    figure, axes = panels(1, 1, (9, 1.8))
    steps = np.tile(fedjax.step_sizes(10, order="ascending"), 2)
    for label, chosen in {"stable step": steps <= 0.5, "beyond the limit": steps > 0.5}.items():
        starts = (np.cumsum(steps) - steps)[chosen]
        axes.barh(0, steps[chosen], left=starts, edgecolor="white", linewidth=0.7, label=label)
    axes.set(yticks=[], xlabel="diffusion time", title="Two cycles of ten steps")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def cycle_times() -> Figure:
    figure, (left, right) = panels(1, 2, (9, 3.2))
    lengths = range(1, 11)
    for kernel in KERNELS:
        left.plot(
            lengths, [fedjax.cycle_time(n, kernel=kernel) for n in lengths], "o-", label=kernel
        )
        right.plot(lengths, fedjax.step_sizes(10, kernel=kernel, order="ascending").cumsum(), "o-")
    left.set(xlabel="cycle length n", ylabel="cycle time θ(n)")
    right.set(xlabel="steps taken, of n = 10", ylabel="accumulated time")
    left.legend(frameon=False)
    return figure


def gaussian_errors() -> Figure:
    figure, grid = panels(3, 3, (9, 5.5), sharex=True, sharey="row")
    for row, kernel in zip(grid, KERNELS, strict=True):
        levels = np.asarray(fedjax.scale_space(IMPULSE, [2, 4, 6], cycles=1, kernel=kernel))
        row[0].set(ylabel=f"{kernel}, n = {fedjax.cycle_length(2, kernel=kernel)}", xlim=(-12, 12))
        for cycle, (axes, u) in enumerate(zip(row, levels, strict=True), 1):
            variance = np.sum(u * X**2)
            gaussian = np.exp(-(X**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
            axes.bar(X, u)
            axes.plot(X, gaussian, "k")
            axes.set(title=f"cycle {cycle}: E = {np.abs(u - gaussian).sum():.5f}")
    return figure


def fifty_steps() -> Figure:
    figure, axes = panels(1, 1, (7, 3.2))
    axes.semilogy(fedjax.step_sizes(50, order="ascending"), "o", label="ascending")
    axes.semilogy(fedjax.step_sizes(50), ".-", linewidth=0.6, label="Leja order")
    axes.axhline(0.5, color="k", linestyle=":", label="stability limit")
    axes.set(xlabel="step", ylabel="τ", title="The box cycle for n = 50")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def rounding() -> Figure:
    figure, axes = panels(1, 1, (7, 3.2))
    u, lengths = np.random.default_rng(0).random(4000), [2, 5, 10, 15, 20, 30, 50, 100, 300, 1000]

    def error(n: int, order: Any) -> float:
        exact = np.convolve(np.pad(u, n, "symmetric"), np.full(2 * n + 1, 1 / (2 * n + 1)), "valid")
        with np.errstate(all="ignore"):
            result = stepped(u.astype(np.float32), fedjax.step_sizes(n, order=order))[-1]
            return np.abs(result - exact).max()

    for order in "ascending", "leja":
        axes.loglog(lengths, [error(n, order) for n in lengths], "o-", label=order)
    axes.set(xlabel="cycle length n", ylabel="largest float32 error, 1-D", ylim=(1e-8, 1e6))
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    for draw in inner_steps, time_line, cycle_times, gaussian_errors, fifty_steps, rounding:
        draw().savefig(folder / f"{draw.__name__}.png", dpi=90)
        print(folder / f"{draw.__name__}.png")
