"""Measure fedjax beside its rivals, on JAX's default device. Run nothing else meanwhile."""

import argparse
import importlib
import os
import platform
from collections.abc import Callable
from pathlib import Path

import jax
from simulation import PROBLEMS, simulation, simulation_memory


def section(module: str, name: str) -> Callable[..., None]:
    """Import a section when it runs, so that `--only` needs only that section's rivals."""
    return lambda *arguments: getattr(importlib.import_module(module), name)(*arguments)


def main() -> None:
    sections = {
        "training": section("training", "training"),
        "network": section("network", "network"),
        "vmap": section("training", "mapped"),
        "linear": section("linear", "linear"),
        "features": section("features", "features"),
        "gradients": section("gradients", "gradients"),
        "first-calls": section("gradients", "first_calls"),
        "errors": section("accuracy", "errors"),
        "tolerances": section("accuracy", "tolerances"),
        "medpy": section("perona_malik", "beside_medpy"),
        "sizes": section("stencil", "sizes"),
        "layouts": section("stencil", "layouts"),
        "tactics": section("tactics", "tactics"),
        "other-filters": section("other_filters", "other_filters"),
        "completion": section("completion", "completion"),
        "aquifer": section("aquifer", "aquifer"),
        "porous": section("porous", "porous"),
        "simulation": lambda: simulation(
            options.problems, options.brain, options.assays, libraries=not options.no_libraries
        ),
        "profiles": lambda: section("profiles", "profiles")(not options.no_libraries),
        "simulation-memory": lambda: simulation_memory(
            options.brain, options.assays, run=options.run_1mm
        ),
        "peers": lambda: section("perona_malik", "peers")(options.out),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plot")
    group = parser.add_argument_group("simulation, profiles and simulation-memory")
    group.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, help="to time")
    group.add_argument("--no-libraries", action="store_true", help="skip diffrax and py-pde")
    group.add_argument("--run-1mm", action="store_true", help="also run the tumour at 1 mm")
    group.add_argument(
        "--brain",
        type=Path,
        metavar="FILE",
        help="an .npz file whose `tissue` is a volume at 1 mm, with 2 for grey and 3 for white "
        "matter (default: a phantom)",
    )
    group.add_argument(
        "--assays",
        type=Path,
        metavar="FILE",
        help="the published cell_density_profiles.npy, a pickle (default: synthetic profiles)",
    )
    options = parser.parse_args()
    for file in options.brain, options.assays:
        if file is not None and not file.is_file():
            parser.error(f"{file} is not a file. Leave the option out to use synthetic data.")
    options.out.mkdir(parents=True, exist_ok=True)
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    )
    for name in options.only:
        sections[name]()


if __name__ == "__main__":
    main()
