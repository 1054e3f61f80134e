"""The scripts in experiments/accelerators cover the whole library, and their checks can fail."""

import importlib
import re
import sys

import jax
import numpy as np
import pytest
from helpers import ROOT

import fedjax

FOLDER = ROOT / "experiments/accelerators"
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("fedjax.")
    for module in (fedjax, fedjax.nnx, fedjax.linen, fedjax.pretrained)
    for name in module.__all__
}


@pytest.fixture
def load(monkeypatch):
    """Import a script. Other modules may have the same names, as the folder tests/programs does."""
    names = "check", "listing", "plain_scan", "programs", "stand_in", "tables"
    for name in names:
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(FOLDER)
    yield importlib.import_module
    for name in names:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(("script", "sizes"), [("run.py", "LARGE"), ("check.py", "SMALL")])
def test_every_public_name_has_a_program(script, sizes, load):
    assert f"in programs({sizes}).items()" in (FOLDER / script).read_text("utf-8")
    module = load("programs")
    named = {word for name in module.programs(getattr(module, sizes)) for word in name.split(", ")}
    used = set(re.findall(r"fedjax\.([\w.]*\w)", (FOLDER / "programs.py").read_text("utf-8")))
    assert not PUBLIC - named
    assert not PUBLIC - used


def test_the_check_fails_on_a_difference_or_a_nan(load):
    check, x = load("check"), np.ones(4)
    for wrong in 1.002 * x, np.nan * x, np.inf * x:
        off = check.difference(wrong, x)
        assert check.verdict("diffuse", [off, 0, 0]) == "FAILED"
        assert check.verdict("diffuse", [0, 0, off]) == "FAILED"
    assert check.verdict("diffuse", [check.difference(x, x)]) == "ok"


def test_the_check_carries_on_after_an_error_and_then_fails(load, monkeypatch, capsys):
    check, module = load("check"), load("programs")
    product = module.Program(lambda x, p: x * p, module.array(3), module.NUMBER)
    cases = {"case one": lambda: 1 / 0, "case two": lambda: product}
    monkeypatch.setattr(check, "programs", lambda sizes: cases)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(sys, "argv", ["check.py", "--only", "case"])
    with pytest.raises(SystemExit, match=r"Failed: case one$"):
        check.main()
    output = capsys.readouterr().out
    assert re.search(r"case one .*ZeroDivisionError.*\n\| case two .* ok", output)
    assert ("the CPU with itself" in output) == (jax.default_backend() == "cpu")


LOOP = """\
%body (x: f32[8,8]) -> f32[8,8] {
  %step = f32[8,8]{1,0} fusion(%x), kind=kLoop
  %small = f32[8]{0} copy(%y)
  ROOT %back = f32[8,8]{1,0} copy(%step)
}
ENTRY %main (x: f32[8,8]) -> f32[8,8] {
  %outside = f32[8,8]{1,0} copy(%x)
  ROOT %loop = f32[8,8]{1,0} while(%outside), condition=%condition, body=%body
}
"""


def test_a_listing_finds_the_copy_of_a_whole_array_in_a_loop(load):
    assert load("listing").Listing(LOOP).innermost_loops(64) == [["fusion", "copy"]]
