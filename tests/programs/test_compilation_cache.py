from helpers import ROOT, run_python

SCRIPT = """
import contextlib, io, warnings
import compilation_cache, jax

compilation_cache.use_persistent_cache()
warnings.simplefilter("always")
with contextlib.redirect_stderr(io.StringIO()) as shown:
    assert jax.jit(lambda x: 2 * x)(3) == 6
    warnings.warn("Something else")
assert "Something else" in shown.getvalue() and "cache" not in shown.getvalue(), shown.getvalue()
"""


def test_a_truncated_entry_is_replaced_without_a_warning(tmp_path, monkeypatch):
    def run():
        run_python("-c", SCRIPT, cwd=ROOT / "experiments", XDG_CACHE_HOME=str(tmp_path))

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    run()
    (entry,) = (tmp_path / "fedjax").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    run()
    assert entry.stat().st_size > 20
