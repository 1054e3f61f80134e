import doctest
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import ROOT

import fedjax
from fedjax._models.adaptive import Adaptive
from fedjax._time.methods import METHODS

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (fedjax, fedjax.nnx, fedjax.linen, fedjax.pretrained)
    for name in module.__all__
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, request):
    if page.name in ("tutorial-depth.md", "tutorial-plate.md"):
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), page.name, "exec"), {})


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_example_holds(name):
    assert f"::: {name}\n" in (ROOT / "docs/api.md").read_text("utf-8")
    assert not failed_examples(PUBLIC[name])


def test_the_example_of_a_new_built_in_model_holds():
    assert not failed_examples(Adaptive)


def test_the_example_of_a_new_scheme_takes_explicit_steps(monkeypatch):
    names = {}
    exec(BLOCK.search((ROOT / "docs/architecture.md").read_text("utf-8"))[1], names)
    monkeypatch.setitem(METHODS, "euler", names["euler_cycles"])
    u = expected = np.random.default_rng(0).random(40)
    for _ in range(12):
        expected = expected + 0.25 * np.diff(np.pad(expected, 1, "edge"), 2)
    np.testing.assert_allclose(fedjax.diffuse(u, 3, cycles=2, method="euler"), expected, atol=1e-6)


def failed_examples(documented):
    names = {"fedjax": fedjax, "jax": jax, "jnp": jnp, "np": np, "nnx": nnx}
    examples = doctest.DocTestParser().get_doctest(documented.__doc__, names, "example", None, 0)
    return doctest.DocTestRunner().run(examples).failed
