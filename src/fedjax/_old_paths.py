"""The modules in which public names used to be, so that users' pickles and imports still load."""

import importlib
import sys
from types import ModuleType

from fedjax._models import model

# From each old module to the one that now has its public names.
_MOVED = {
    "_base.pytree": "_core.pytree",
    "_filters.contrast": "_api.contrast",
    "_filters.diffuse": "_api.diffuse",
    "_filters.evolve": "_api.evolve",
    "_filters.fast_jacobi": "_api.fast_jacobi",
    "_filters.inpaint": "_api.inpaint",
    "_filters.operators": "_problem.operator_types",
    "_filters.scale_space": "_api.scale_space",
    "_solvers.convergence": "_solvers.solution",
    "_time.conjugate": "_solvers.solution",
    "_time.schedule": "_api.step_sizes",
    "_time.solve": "_solvers.solution",
}


def register() -> None:
    """Let `import` find each old module. It looks in `sys.modules` first."""
    for old, new in _MOVED.items():
        package = f"fedjax.{old.partition('.')[0]}"
        sys.modules.setdefault(package, ModuleType(package))
        sys.modules[f"fedjax.{old}"] = importlib.import_module(f"fedjax.{new}")
    # A released manual has users subclass `GridModel` under this name. It is not `fedjax.Model`.
    vars(model)["Model"] = model.GridModel
