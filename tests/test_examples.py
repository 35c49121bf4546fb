"""The examples, the README's code and the benchmark harness all run."""

import json
import re
import runpy
from pathlib import Path

import pytest

from benchmarks.__main__ import main
from tests.files import writers
from tests.files.writers import TRUTH
from tests.support import share_right

ROOT = Path(__file__).parents[1]
NEEDS = {
    "mrd_pipeline": "ismrmrd",
    "sigpy_reconstruction": "sigpy",
    "torch_kspace_fit": "torch",
    "mrpro_layout": "torch",
}
IMPROVE = {"sigpy_model_based": "sigpy", "torch_denoiser": "torch"}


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
