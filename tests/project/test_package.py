import graphlib
import re
import sys

from helpers import ROOT, run_python

LAYERS = [
    "_core",
    "_backend",
    "_equation",
    "_time",
    "_space",
    "_models",
    "_terms",
    "_problem",
    "_solvers",
    "_api",
    "_layers",
]


def test_importing_loads_no_flax_and_changes_no_setting():
    run_python(
        "-c",
        "import sys, jax; before = dict(jax.config.values); import fedjax\n"
        "assert 'flax' not in sys.modules\n"
        "assert before.items() <= jax.config.values.items()",
    )


def test_imports_point_downwards_and_at_public_jax():
    for rank, layer in enumerate(LAYERS):
        allowed = set(LAYERS[: rank + 1]) - ({"_time"} if layer == "_space" else set())
        for path in (ROOT / "src/fedjax" / layer).rglob("*.py"):
            text = path.read_text("utf-8")
            assert set(re.findall(r"^from fedjax\.(\w+)", text, re.MULTILINE)) <= allowed, path
            assert not re.search(r"(import|from) (flax|jax\._src)", text), path


def test_one_file_holds_all_uses_of_jaxs_core_and_interpreters():
    pattern = re.compile(r"jax\.(core|interpreters)\b|from jax import .*\b(core|interpreters)\b")
    paths = (ROOT / "src").rglob("*.py")
    assert [x.name for x in paths if pattern.search(x.read_text("utf-8"))] == ["jax_internals.py"]


def test_the_trained_models_sit_on_top_and_need_only_what_the_library_installs():
    installed = {"fedjax", "flax", "jax", "jaxtyping", "numpy", "scipy"}  # JAX requires SciPy.
    for path in (ROOT / "src/fedjax").rglob("*.py"):
        names = re.findall(
            r"^\s*(?:from|import) ([\w.]+)(?: import | as |$)",
            path.read_text("utf-8"),
            re.MULTILINE,
        )
        if "pretrained" in path.relative_to(ROOT).parts:
            assert {name.split(".")[0] for name in names} <= installed | sys.stdlib_module_names, (
                path
            )
        else:
            assert not any(name.startswith("fedjax.pretrained") for name in names), path


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for path in (ROOT / "src").rglob("*.py"):
        pairs = re.findall(
            r"^\s*from (fedjax\S*) import (\w*)", path.read_text("utf-8"), re.MULTILINE
        )
        module = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        imports[module] = {name for pair in pairs for name in (pair[0], ".".join(pair))}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > len(imports) > 50
