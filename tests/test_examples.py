"""The examples, the README's code and the benchmark harness all run."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from benchmarks.__main__ import main
from tests.files import writers
from tests.files.writers import TRUTH
from tests.support import share_right

ROOT = Path(__file__).parents[1]
NEEDS = {
    "mrd_pipeline": "ismrmrd",
    "torch_kspace_fit": "torch",
    "mrpro_layout": "torch",
}
IMPROVE = {"cartesian_reconstruction": "sigpy", "torch_denoiser": "torch"}


@pytest.mark.slow
@pytest.mark.parametrize("name", NEEDS)
def test_examples_recover_the_phantom(name):
    pytest.importorskip(NEEDS[name])
    assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["error"] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", IMPROVE)
def test_examples_beat_the_plain_way(name):
    pytest.importorskip(IMPROVE[name])
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert found["error"] < 0.7 * found["before"]


@pytest.mark.slow
def test_the_radial_example():
    pytest.importorskip("mrinufft")
    found = runpy.run_path(str(ROOT / "examples" / "radial_reconstruction.py"))
    truth = found["truth"]
    assert share_right(found["result"], truth) > 0.95
    liver = truth.labels == 4
    assert abs((found["result"].pdff - truth.pdff)[liver].mean()) < 0.005


@pytest.mark.slow
def test_the_signs_of_the_off_resonance_example():
    pytest.importorskip("mrinufft")
    found = runpy.run_path(str(ROOT / "examples" / "off_resonance.py"))
    assert found["error"] < 0.3 * found["before"]
    other_field = found["model_readout"](-found["fieldmap"], -found["r2star"])
    assert found["find_error"](other_field) > found["before"]
    one = np.ones_like(found["r2star"])
    uniform = found["model_readout"](70 * one, -50 * one).op(found["water"]).reshape(8, -1)
    evolution = np.exp((2j * np.pi * 70 - 50) * found["readout_times"])
    expected = evolution * found["nufft"].op(found["water"]).reshape(8, -1)
    assert np.linalg.norm(uniform - expected) < 0.01 * np.linalg.norm(expected)


def test_the_readme_example(tmp_path, monkeypatch):
    code = re.search(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL
    )[1]
    writers.dicom(tmp_path / "dicom_folder")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    assert share_right(names["result"], TRUTH) == 1


@pytest.mark.slow
def test_the_benchmarks_write_tables_with_the_hardware(tmp_path):
    main(
        [
            "speed",
            "scale",
            "counts",
            "stages",
            "batch",
            "layers",
            "--sizes",
            "32x32",
            "32x32x3",
            "--repeats",
            "1",
            "-o",
            str(tmp_path),
        ]
    )
    tables = json.loads((tmp_path / "results.json").read_text())
    assert tables["Machine"]
    assert tables["Hot loop"][0]["gradient error"] < 1e-4
    assert tables["Projection"][1]["Hz from Clarabel on a patch"] < 0.1
    assert tables["Whole solve"][1]["% within 0.1"] > 99
