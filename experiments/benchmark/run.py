"""Measure everything in docs/performance.md, on JAX's default device. Run nothing beside it."""

import argparse
import os
import platform
from pathlib import Path

import jax
from accuracy import errors, tolerances
from completion import completion
from features import features
from gradients import first_calls, gradients
from other_filters import other_filters
from perona_malik import beside_medpy, peers
from stencil import layouts, sizes
from tactics import tactics
from training import mapped, training


def main() -> None:
    sections = {
        "training": training,
        "vmap": mapped,
        "features": features,
        "gradients": gradients,
        "first-calls": first_calls,
        "errors": errors,
        "tolerances": tolerances,
        "medpy": beside_medpy,
        "sizes": sizes,
        "layouts": layouts,
        "tactics": tactics,
        "other-filters": other_filters,
        "completion": completion,
        "peers": lambda: peers(options.out),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plot")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    )
    for name in options.only:
        sections[name]()


if __name__ == "__main__":
    main()
