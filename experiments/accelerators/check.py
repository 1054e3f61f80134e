"""Compare fedjax on the default device with the CPU, and time it beside a plain scan.

It needs only JAX and Flax, and takes a few minutes. From the root of the repository:

    PYTHONPATH=src python experiments/accelerators/check.py
"""

import argparse
import functools
import os
import platform
import statistics
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import flax
import jax
import numpy as np
import stand_in  # noqa: F401

# isort: split
from programs import LARGE, SMALL, Program, array, nnx_layer, programs, with_gradient
from tables import header, row

import fedjax

sys.path.append(str(Path(__file__).parent.parent / "benchmark"))
import plain_scan

# The largest relative difference that passes, for a result and for a gradient. Products that are
# rounded to TF32 would be off by more, so the check notices one that lacks full precision.
TOLERANCES = 1e-4, 1e-3
LOOSER = {
    # These iterate to a tolerance of 1e-3, and two devices may stop at different points.
    "steady_state": (1e-3, 1e-2),
    "simulate, Cells": (1e-3, 1e-2),
    # These networks run at the device's default precision, which is bfloat16 on a TPU.
    "pretrained": (2e-2, 2e-1),
}
STEPS, REPEATS = 20, 5


def with_values(tree: Any) -> Any:
    """Random values for each leaf that is only a shape."""
    rng = np.random.default_rng(0)

    def filled(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return np.asarray(rng.uniform(0.1, 0.9, leaf.shape), leaf.dtype)
        return np.asarray(leaf)

    return jax.tree.map(filled, tree)


def difference(actual: Any, expected: Any) -> float:
    """The norm of the difference, over that of `expected`. It is NaN unless both are finite."""
    a, b = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)
        for tree in (actual, expected)
    )
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return np.nan
    return float(np.linalg.norm(a - b) / max(float(np.linalg.norm(b)), 1e-30))


def verdict(name: str, differences: list[float]) -> str:
    """For the difference of the result, followed by those of any gradients."""
    value, gradient = next((t for key, t in LOOSER.items() if name.startswith(key)), TOLERANCES)
    agrees = differences[0] <= value and all(d <= gradient for d in differences[1:])
    return "ok" if agrees else "FAILED"


def results_on(devices: list[Any], program: Program) -> list[list[Any]]:
    """For each device, the result and then any gradients."""
    arguments = with_values((program.x, program.parameters))
    if not program.is_traceable:
        results = []
        for device in devices:
            with jax.default_device(device):
                results.append([program.function(*arguments)])
        return results
    function, lowered = jax.jit(with_gradient(program.function)), {}
    for device in dict.fromkeys(devices):
        with jax.default_device(device):
            lowered[device] = function.lower(*jax.device_put(arguments, device))
    with ThreadPoolExecutor() as pool:  # Compiling is most of the time.
        compiled = {device: pool.submit(each.compile) for device, each in lowered.items()}
    pairs = [compiled[d].result()(*jax.device_put(arguments, d)) for d in devices]
    return [[result, *gradients] for result, gradients in jax.device_get(pairs)]


def compare(name: str, build: Callable[[], Program], devices: list[Any]) -> list[str]:
    start = time.perf_counter()
    differences = list(map(difference, *results_on(devices, build())))
    cells = [f"{d:.0e}" for d in differences] + ["none"] * (3 - len(differences))
    return [*cells, f"{time.perf_counter() - start:.0f}", verdict(name, differences)]


def timed(function: Callable[..., Any], arguments: Any) -> tuple[float, Any]:
    """The median time in milliseconds, after a first call that compiles, and the result."""
    times = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times[1:]), result


def layers(is_large: bool) -> tuple[Program, Program]:
    batch = LARGE.batch if is_large else array(8, 64, 64, 16)
    each = array(batch.shape[-1])
    plain = Program(lambda x, p: plain_scan.perona_malik(x, *p), batch, (each, each))
    return nnx_layer(fedjax.nnx.Diffusion(batch.shape[-1]), batch), plain


def cycles(is_large: bool) -> tuple[Program, Program]:
    images = array(64, 512, 512) if is_large else array(8, 256, 256)
    g = array(*images.shape[1:])
    duration: Any = fedjax.cycle_time(STEPS, tau_max=0.25)

    def mapped(function: Callable[[Any, Any], Any]) -> Program:
        return Program(jax.vmap(function, (0, None)), images, g)

    return (
        mapped(lambda u, g: fedjax.diffuse(u, duration, diffusivity=g, cycles=1)),
        mapped(lambda u, g: plain_scan.cycle(u, g, duration, STEPS, (0, 1))),
    )


def race(
    build: Callable[[bool], tuple[Program, Program]], gradient: bool, devices: list[Any]
) -> list[str]:
    """Time both programs. Only a large batch runs in groups, so also compare its last sample."""
    device, cpu = devices
    ours, plain = build(device.platform != "cpu")

    def prepared(program: Program) -> tuple[Callable[..., Any], Any]:
        def slope(x: Any, p: Any) -> Any:
            return with_gradient(program.function)(x, p)[1]

        function = slope if gradient else lambda x, p: (program.function(x, p),)
        return jax.jit(function), with_values((program.x, program.parameters))

    (function, (x, p)), (rival, arguments) = prepared(ours), prepared(plain)
    our_time, result = timed(function, jax.device_put((x, p), device))
    last = np.asarray(result[0][-1:])
    del result
    plain_time, _ = timed(rival, jax.device_put(arguments, device))
    with jax.default_device(cpu):
        off = difference(last, function(*jax.device_put((x[-1:], p), cpu))[0])
    times = f"{our_time:.2f}", f"{plain_time:.2f}", f"{plain_time / our_time:.1f}"
    return [str(x.shape), *times, f"{off:.0e}", "ok" if off <= TOLERANCES[gradient] else "FAILED"]


def report(title: str, columns: list[str], cases: dict[str, Callable[[], list[str]]]) -> list[str]:
    """Print a row as each case ends, and return the names of those that failed."""
    failures = []
    if cases:
        header(title, "Program", *columns, "Verdict")
    for name, case in cases.items():
        try:
            cells = case()
        except Exception as error:
            traceback.print_exc()
            reason = " ".join(str(error).replace("|", " ").split())[:200]
            cells = [*[""] * len(columns), f"FAILED: {type(error).__name__}: {reason}"]
        row(name, *cells)
        failures += [] if cells[-1] == "ok" else [name]
        jax.clear_caches()
    return failures


def describe(device: Any) -> None:
    print(f"fedjax {fedjax.__version__}, JAX {jax.__version__}, Flax {flax.__version__}")
    print(f"Python {platform.python_version()}, {platform.platform()}, {os.cpu_count()} cores")
    print(f"Device: {device.device_kind} ({device.platform}), one of {jax.device_count()}")
    for name in "XLA_FLAGS", "JAX_DEFAULT_MATMUL_PRECISION", "NVIDIA_TF32_OVERRIDE":
        if name in os.environ:
            print(f"{name}={os.environ[name]}")
    if device.platform == "cpu":
        print("The default device is the CPU, so this compares the CPU with itself.")
        print("That shows that each program runs, and says nothing about an accelerator.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", metavar="WORD", help="the rows with such a word")
    words, start = parser.parse_args().only, time.perf_counter()
    if (platforms := jax.config.jax_platforms) and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")
    devices = [jax.devices()[0], jax.devices("cpu")[0]]

    def is_chosen(name: str) -> bool:
        return words is None or any(word in name for word in words)

    comparisons: dict[str, Callable[[], list[str]]] = {
        name: functools.partial(compare, name, build, devices)
        for name, build in programs(SMALL).items()
        if is_chosen(name)
    }
    races: dict[str, Callable[[], list[str]]] = {
        name: functools.partial(race, build, kind == "gradient", devices)
        for subject, build in (("Diffusion layer", layers), ("vmap(diffuse)", cycles))
        for kind in ("value", "gradient")
        if is_chosen(name := f"{subject}, {kind}")
    }
    if not comparisons and not races:
        parser.error(f"no row has any of the words {words}")

    describe(devices[0])
    columns = ["Result", "Input's gradient", "Parameters' gradient", "Seconds"]
    failures = report("Relative differences from the CPU", columns, comparisons)
    columns = ["Shape", "fedjax", "Plain scan", "Speed-up", "Difference from the CPU"]
    failures += report("Times in milliseconds", columns, races)
    count, seconds = len(comparisons) + len(races), time.perf_counter() - start
    print(
        f"\n{count - len(failures)} of {count} passed on the {devices[0].platform.upper()}", end=""
    )
    print(f", in {seconds:.0f} seconds.", flush=True)
    sys.exit(f"Failed: {'; '.join(failures)}" if failures else 0)


if __name__ == "__main__":
    main()
