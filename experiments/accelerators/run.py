"""Compile fedjax for an H100 and a TPU v5e, and fail on a copy in a loop or an all-gather.

Nothing runs. The compilers need `jax[cuda13,tpu]` and Python 3.12 or later: use `make compile`.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from listing import Listing
from programs import LARGE, NUMBER, Program, array, nnx_layer, programs
from tables import header, row
from targets import TARGETS, compile_for

import fedjax
from fedjax._backend.accelerator import GROUP_VALUES
from fedjax.pretrained._depth.inputs import prepared
from fedjax.pretrained._depth.networks import Diffusive
from fedjax.pretrained._weights import trained

sys.path.append(str(Path(__file__).parent.parent / "benchmark"))
import plain_scan

STEPS, BATCH = 50, LARGE.batch
# The copies that may stay, but must not grow. Each is a change of layout that a TPU needs.
KNOWN_COPIES = {
    # Around a matrix product. The forms without them take seven times the estimated cycles.
    ("nnx.FilterDiffusion", "v5e"): 13,
    ("linen.FilterDiffusion", "v5e"): 13,
    # The indices and the terms of the scatter in `_exact_sums`, for the value and for the gradient.
    # That loop has three turns, and runs only if a region is closed.
    ("steady_state, Dirichlet, Neumann", "v5e"): 4,
    # The indices of the two batched gathers in `_merged`, which follows the labels of regions.
    # That loop runs before the solve, and only if a link is closed or a sample has no known pixel.
    ("nnx.Inpaint", "v5e"): 2,
    ("linen.Inpaint", "v5e"): 2,
}


def squares_and_gradient(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def loss(x: Any, p: Any) -> Any:
        return sum(jnp.sum(y**2) for y in jax.tree.leaves(function(x, p)))

    return jax.value_and_grad(loss, (0, 1))


def depth_network(x: jax.ShapeDtypeStruct) -> Program:
    """The part of `complete_depth` that runs on a device. The rest is SciPy's."""
    depth = np.random.default_rng(0).random(x.shape, np.float32)
    inputs = prepared(depth, depth > 0.95, np.stack([depth] * 3, -1))
    graph, weights = trained(Diffusive, "depth")

    def run(estimate: Any, p: Any) -> Any:
        return nnx.merge(graph, p[0])(*jax.tree.map(lambda a: a[None], (p[1], estimate)))

    return Program(run, x, (weights, inputs))


class Report:
    """One program on one target."""

    def __init__(self, target: str, program: Program, gradient: bool, chips: int = 1) -> None:
        function, x, parameters, _ = program
        function = squares_and_gradient(function) if gradient else function
        compiled: Any = compile_for(target, function, x, parameters, chips=chips)
        self.listing = Listing(compiled.as_text())
        # A batch may run in groups, and then a group's arrays are the ones that count.
        whole = min(x.size, GROUP_VALUES) if x is BATCH else x.size
        self.loops = self.listing.innermost_loops(int(0.9 * whole / chips))
        self.copies = sum(loop.count("copy") for loop in self.loops)
        self.inputs = compiled.memory_analysis().temp_size_in_bytes * chips / (4 * x.size)

    def kernels(self, *steps_per_turn: int) -> float:
        """For a step of the forward loop, and with a gradient also one of the backward loop."""
        pairs = zip(self.loops, steps_per_turn[: len(self.loops)], strict=True)
        return sum(loop.count("fusion") / steps for loop, steps in pairs)


def beside_the_plain_scan() -> Iterator[str]:
    image = array(4096, 4096)
    time: Any = fedjax.cycle_time(STEPS, tau_max=0.25)
    each = array(BATCH.shape[-1])
    pairs = {
        f"One cycle of {STEPS}": (
            Program(lambda u, g: fedjax.diffuse(u, time, diffusivity=g, cycles=1), image, image),
            Program(lambda u, g: plain_scan.cycle(u, g, time, STEPS, (0, 1)), image, image),
        ),
        "Default layer": (
            nnx_layer(fedjax.nnx.Diffusion(BATCH.shape[-1]), BATCH),
            Program(lambda x, p: plain_scan.perona_malik(x, *p), BATCH, (each, each)),
        ),
    }
    columns = "Kernels per step", "Copies in loops", "Memory in inputs", "Million cycles"
    header("fedjax (plain scan)", "", "Target", *columns)
    for name, (ours, plain) in pairs.items():
        for gradient in False, True:
            for target in TARGETS:
                a, b = Report(target, ours, gradient), Report(target, plain, gradient)
                # A turn of our loops is two steps, but the layer's gradient takes a whole cycle.
                kernels = a.kernels(2, 2 if ours.x is image else 4)
                cycles = [r.listing.estimated_cycles() / 1e6 for r in (a, b) if target == "v5e"]
                row(
                    f"{name}, {'gradient' if gradient else 'value'}",
                    target,
                    f"{kernels:g} ({b.kernels(*[1] * len(b.loops)):g})",
                    f"{a.copies} ({b.copies})",
                    f"{a.inputs:.1f} ({b.inputs:.1f})",
                    "{:.0f} ({:.0f})".format(*cycles) if cycles else "",
                )
                if a.copies:
                    yield f"{name} copies arrays in a loop on the {target}"
                if ours.x is image and target == "H100" and not gradient and kernels != 1:
                    yield f"A forward step takes {kernels:g} kernels on the H100"


def everything(names: list[str]) -> Iterator[str]:
    header("Value and gradient: innermost loops, copies in them, memory in inputs", "", *TARGETS)
    for name, build in programs(LARGE).items():
        if name in names:
            gradient = (program := build()).is_traceable
            program = program if gradient else depth_network(program.x)
            reports = {target: Report(target, program, gradient) for target in TARGETS}
            row(name, *(f"{len(r.loops)}, {r.copies}, {r.inputs:.1f}" for r in reports.values()))
            for target, report in reports.items():
                if report.copies > KNOWN_COPIES.get((name, target), 0):
                    yield f"{name} copies arrays on the {target}"


def sharded() -> Iterator[str]:
    def smooth(u: Any, contrast: Any) -> Any:
        return fedjax.diffuse(u, 50, diffusivity=fedjax.PeronaMalik(contrast, presmooth=1))

    report = Report("v5e", Program(smooth, array(512, 256, 256), NUMBER), True, chips=4)
    gathers = report.listing.count("all-gather") + report.listing.count("all-to-all")
    columns = "Halo exchanges", "All-gathers", "Copies in loops", "Memory in shards"
    header("A 512×256×256 volume on four v5e chips, value and gradient", *columns)
    row(
        report.listing.count("collective-permute-start"),
        gathers,
        report.copies,
        f"{report.inputs:.1f}",
    )
    if gathers or report.copies:
        yield "The sharded volume is gathered, or copied in a loop"


def main() -> None:
    tables = {"plain scan": beside_the_plain_scan, "sharded": sharded}
    choices = [*programs(LARGE), *tables]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=choices, default=choices, help="just these")
    names = parser.parse_args().only
    print(f"JAX {jax.__version__}: compiled and estimated, never run")
    sections = [everything(names), *(table() for name, table in tables.items() if name in names)]
    failures = [failure for section in sections for failure in section]
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
