"""Learn how cells spread and grow from scratch assays, and compare that with Fisher's equation."""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import plots
from assays import REPLICATES, Assays, read, splits
from fitting import error, fitter, predict
from flax import nnx
from laws import Fisher, Law, Networks

CHECK_STEP = 0.002


class Study(NamedTuple):
    """Arrays begin with the axes (assays, 4): the mean of the replicates, then each held out."""

    laws: list[list[Law]]
    predicted: np.ndarray
    errors: np.ndarray
    checked_errors: np.ndarray  # Of the same laws, solved with CHECK_STEP.


def study(start: Law, assays: Assays, steps: int) -> Study:
    fit = fitter(start, assays, steps)
    known, scored = splits(assays.replicates)
    laws = [[fit(measured) for measured in assay] for assay in known]

    def solved(max_step: float | None) -> np.ndarray:
        solve = nnx.jit(lambda law, first: predict(law, first, assays, max_step))
        # A prediction begins from the first measurement of the replicate that it predicts.
        return np.array(
            [list(map(solve, *pair)) for pair in zip(laws, scored[:, :, 0], strict=True)]
        )

    predicted = solved(None)
    errors = [np.asarray(error(u, scored)) for u in (predicted, solved(CHECK_STEP))]
    return Study(laws, predicted, *errors)


def report(studies: dict[str, Study], seeded: list[int]) -> None:
    def row(label: str, cells: list[str]) -> None:
        print(f"{label:24}" + "".join(f"{cell:>10}" for cell in cells))

    titles = [
        "Fitted to the mean",
        *(f"Replicate {i + 1} held out" for i in range(len(REPLICATES))),
    ]
    for split, title in enumerate(titles):
        row(title, [f"{count:,}" for count in seeded])
        for name, result in studies.items():
            row(f"  {name}", [f"{value:.1f}" for value in result.errors[:, split]])
    fisher, networks = (studies[name].errors[:, 1:] for name in ("Fisher", "Networks"))
    print(
        f"Held out, the networks win {np.sum(networks < fisher)} of {fisher.size} times, with a "
        f"mean error of {networks.mean():.1f} against {fisher.mean():.1f}."
    )
    change = np.max([abs(s.checked_errors / s.errors - 1) for s in studies.values()])
    print(f"With max_step={CHECK_STEP}, no error changes by more than {change:.2%}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the published cell_density_profiles.npy")
    parser.add_argument("--output", type=Path, default=Path("out/scratch_assay"), help="a folder")
    parser.add_argument("--steps", type=int, default=200, help="of Adam, for each fit")
    parser.add_argument("--seed", type=int, default=0, help="for the networks' first weights")
    options = parser.parse_args()
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    try:
        assays = read(options.data)
        options.output.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as problem:
        parser.error(str(problem))

    studies = {}
    for name, start in {"Fisher": Fisher(), "Networks": Networks(nnx.Rngs(options.seed))}.items():
        print(f"Fitting: {name}", flush=True)
        studies[name] = study(start, assays, options.steps)
    report(studies, assays.seeded)

    errors = {
        name: {"errors": s.errors.tolist(), "checked_errors": s.checked_errors.tolist()}
        for name, s in studies.items()
    }
    (options.output / "errors.json").write_text(json.dumps({"seeded": assays.seeded, **errors}))
    fits = {name: s.predicted[:, 0] for name, s in studies.items()}
    plots.fits(assays, fits).savefig(options.output / "fits.png")
    curves = plots.curves(assays, studies["Networks"].laws, studies["Fisher"].laws)
    curves.savefig(options.output / "curves.png")
    print(f"Wrote errors.json, fits.png and curves.png to {options.output}")


if __name__ == "__main__":
    main()
