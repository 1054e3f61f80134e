"""The command that denoises files. All tests but the last replace its model."""

import denoise
import numpy as np
import pytest
import tifffile
from helpers import ROOT, run_python
from scipy import ndimage

from fedjax import pretrained

NOISY = np.random.default_rng(0).normal(0.5, 0.1, (40, 40)).astype(np.float32)


@pytest.fixture(autouse=True)
def beside_a_noisy_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pretrained, "denoise", lambda x, noise: ndimage.uniform_filter(x))
    tifffile.imwrite("noisy.tif", NOISY)


def test_one_extreme_pixel_does_not_spoil_the_rest(capsys):
    marked = NOISY.copy()
    marked[3, 3] = -3.4e38
    tifffile.imwrite("marked.tif", marked)
    denoise.main(["marked.tif", "result.tif"])
    result = tifffile.imread("result.tif")
    assert result[3, 3] == marked[3, 3]
    assert np.std(result[marked > -1]) < 0.04
    assert float(capsys.readouterr().out.split()[3]) == pytest.approx(0.1, rel=0.15)


def test_the_input_is_not_overwritten_by_way_of_a_missing_folder():
    with pytest.raises(SystemExit, match="would be lost"):
        denoise.main(["noisy.tif", "missing/../noisy.tif"])


def test_long_work_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(denoise, "QUIET_SECONDS", 0)
    denoise.main(["noisy.tif", "result.tif", "--noise=25"])
    assert "100%" in capsys.readouterr().err


def test_a_second_file_of_the_same_size_compiles_nothing(tmp_path, monkeypatch):
    def programs_after(name):
        command = ROOT / "experiments/denoising/denoise.py"
        run_python(command, name, "result.tif", cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path))
        return {path.name for path in (tmp_path / "fedjax").iterdir()}

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    tifffile.imwrite("other.tif", 3 * NOISY.T)
    first = programs_after("noisy.tif")
    assert any("denoise" in name for name in first)
    assert programs_after("other.tif") == first
