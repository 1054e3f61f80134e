"""The published file of the scratch assays of Jin and others (2016), in mm, days and cells/mm²."""

import pickle
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

REPLICATES = "U1", "U2", "U3"
# All that a pickle of arrays names, as NumPy 1 and NumPy 2 write it.
_ARRAY_PARTS = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy.core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("_codecs", "encode"),
}


class Assays(NamedTuple):
    seeded: list[int]  # The number of cells that each assay began with.
    positions: np.ndarray
    times: np.ndarray
    replicates: np.ndarray  # Densities, of shape (assays, 3, times, positions).


class _ArraysOnly(pickle.Unpickler):
    """A pickle may call any function that it names. This reader lets it build only arrays."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ARRAY_PARTS:
            raise ValueError(f"it asks to run {module}.{name}, which no array needs")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def read(path: Path) -> Assays:
    """Read the assays, without their first position, which Lagergren and others also drop."""
    try:
        return _assays_of(_unpickled(path))
    except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
        raise ValueError(
            f"Cannot read {path}: {error}. Give the file Data/cell_density_profiles.npy of the "
            "repository jlager/BINNs."
        ) from error


def splits(replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What to fit and what to score on: all three replicates, then two against the third."""
    mean = replicates.mean(axis=1, keepdims=True)
    others = [np.delete(replicates, i, axis=1).mean(axis=1) for i in range(len(REPLICATES))]
    return np.hstack([mean, np.stack(others, axis=1)]), np.hstack([mean, replicates])


def _unpickled(path: Path) -> Any:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if shape != () or not dtype.hasobject:
            raise ValueError("it holds a plain array, and no dictionary of assays")
        return _ArraysOnly(file).load().item()


def _assays_of(entries: Any) -> Assays:
    names = list(entries) if isinstance(entries, dict) else []
    if not names or not all(re.fullmatch(r"dens_\d+", str(name)) for name in names):
        raise ValueError("it holds no dictionary with keys such as 'dens_10000'")
    seeded = {name: int(name.removeprefix("dens_")) for name in names}
    names.sort(key=seeded.get)
    for name in names:
        assay, first = entries[name], entries[names[0]]
        for key in ("x", "t", *REPLICATES):
            if not isinstance(assay, dict) or key not in assay:
                raise ValueError(f"{name} has no {key}")
            if not np.isfinite(assay[key]).all():
                raise ValueError(f"{key} of {name} is not finite")
        if not all(np.array_equal(assay[key], first[key]) for key in "xt"):
            raise ValueError(f"{name} has other positions or times than {names[0]}")
        if any(
            np.shape(assay[key]) != (np.size(first["x"]), np.size(first["t"])) for key in REPLICATES
        ):
            raise ValueError(f"the densities of {name} are not of shape (positions, times)")
    # The file has micrometres, hours and cells per square micrometre.
    positions, times = np.ravel(first["x"])[1:] / 1000, np.ravel(first["t"]) / 24
    densities = [[entries[name][key][1:].T * 1e6 for key in REPLICATES] for name in names]
    return Assays(sorted(seeded.values()), positions, times - times[0], np.array(densities))
