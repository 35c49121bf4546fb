"""`csi-gpu benchmark` reports faults, and loses nothing. Its times are not judged here."""

import dataclasses
import getpass
import json
import socket
from pathlib import Path

import pytest

from csi_gpu.benchmarking import checks, speed
from csi_gpu.cli.main import main

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(speed, "_COPIED_BYTES", 1 << 16)
    monkeypatch.setattr(checks, "_SHAPE", (2, 22, 27))


def benchmark(folder, *options):
    return main(["benchmark", "--device", "cpu", "--sizes", "32x32", "-o", str(folder), *options])


def report_in(folder):
    return json.loads((folder / "report.json").read_text())


def test_the_report_is_complete_impersonal_and_never_overwritten_unasked(tmp_path, capsys):
    assert benchmark(tmp_path) == 0
    report, text = report_in(tmp_path), (tmp_path / "report.md").read_text()
    assert (report["finished"], report["Verdict"][0]["works"]) == (True, "yes")
    assert report["The whole of separate"][0]["engine"] == "llvm"
    assert len(report["The paper's hot loop"]) == 3
    assert not {socket.gethostname(), getpass.getuser()} & set(text.split())
    assert str(Path.home()) not in text
    assert benchmark(tmp_path) != 0
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "report.md").read_text() == text


def test_a_failing_part_is_named_without_its_paths_and_the_rest_goes_on(tmp_path, monkeypatch):
    def fail(_):
        assert not report_in(tmp_path)["finished"]
        assert report_in(tmp_path)["The whole of separate"]
        raise OSError("cannot read /home/someone/lib.so")

    monkeypatch.setattr(checks, "check_options", fail)
    assert benchmark(tmp_path) == 1
    report = report_in(tmp_path)
    assert report["Failures"] == [{"part": "Checks", "cause": "OSError: cannot read (a path)"}]
    assert report["The paper's hot loop"]


def test_wrong_maps_fail_the_benchmark(tmp_path, monkeypatch):
    def swapped(*arguments, separate=speed.separate):
        result = separate(*arguments)
        return dataclasses.replace(result, pdff=1 - result.pdff)

    monkeypatch.setattr(speed, "separate", swapped)
    monkeypatch.setattr(checks, "check_options", lambda _: [])
    assert benchmark(tmp_path) == 1
    assert report_in(tmp_path)["Verdict"][0]["wrong results"] == 1
