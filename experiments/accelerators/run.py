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
from listing import Listing
from programs import BATCH, NUMBER, Program, array, layer, programs
from targets import TARGETS, compile_for

import fedjax
from fedjax._backend.accelerator import GROUP_VALUES

sys.path.append(str(Path(__file__).parent.parent / "benchmark"))
import plain_scan

STEPS = 50
# These are changes of layout around a matrix product. The forms without them take seven times
# the estimated cycles, so they stay, but they must not grow.
KNOWN_COPIES = {("nnx.FilterDiffusion", "v5e"): 13, ("linen.FilterDiffusion", "v5e"): 13}


def trained(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return jax.value_and_grad(lambda x, p: jnp.sum(function(x, p) ** 2), (0, 1))


class Report:
    """One program on one target."""

    def __init__(self, target: str, program: Program, gradient: bool, chips: int = 1) -> None:
        function, x, parameters = program
        function = trained(function) if gradient else function
        compiled = compile_for(target, function, x, parameters, chips=chips)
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


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(title: str, *cells: str) -> None:
    print(f"\n## {title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def beside_the_plain_scan() -> Iterator[str]:
    image, time = array(4096, 4096), fedjax.cycle_time(STEPS, tau_max=0.25)
    each = array(BATCH.shape[-1])
    pairs = {
        f"One cycle of {STEPS}": (
            Program(lambda u, g: fedjax.diffuse(u, time, diffusivity=g, cycles=1), image, image),
            Program(lambda u, g: plain_scan.cycle(u, g, time, STEPS, (0, 1)), image, image),
        ),
        "Default layer": (
            layer(fedjax.nnx.Diffusion(BATCH.shape[-1])),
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


def everything(names: list[str] | None) -> Iterator[str]:
    header("Value and gradient: copies in loops, and memory in inputs", "", *TARGETS)
    for name, program in programs().items():
        if names is None or name in names:
            reports = {target: Report(target, program, True) for target in TARGETS}
            row(name, *(f"{r.copies}, {r.inputs:.1f}" for r in reports.values()))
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(programs()), help="just these programs")
    names = parser.parse_args().only
    print(f"JAX {jax.__version__}: compiled and estimated, never run")
    sections = [everything(names)]
    sections += [] if names else [beside_the_plain_scan(), sharded()]
    failures = [failure for section in sections for failure in section]
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
