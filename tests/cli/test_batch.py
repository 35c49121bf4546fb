import argparse
import contextlib
import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import csi_gpu
from csi_gpu.cli import cluster, cohort, naming, shares
from csi_gpu.cli.arguments import build_parser
from csi_gpu.cli.main import main
from tests.files import writers
from tests.files.writers import ECHOES, TRUTH
from tests.support import share_right

distributed = pytest.importorskip("distributed")


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def run(inputs, out, *options):
    return main(["batch", *map(str, inputs), "-o", str(out), "--no-picture", *options])


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def test_a_cohort_with_namesakes_and_a_broken_scan(tmp_path, capsys):
    namesakes = [
        writers.npz(tmp_path / site / "scan.npz", gain * ECHOES)
        for site, gain in (("a", 1), ("b", 2))
    ]
    formula, broken, out = (
        writers.npz(tmp_path / "=cmd.npz"),
        tmp_path / "broken.mat",
        tmp_path / "out",
    )
    broken.write_bytes(b"junk")
    inputs = [*namesakes, broken, formula, namesakes[0]]
    assert run(inputs, out, "--workers", "2") == 1
    assert "broken failed" in capsys.readouterr().err
    rows = summary(out)
    assert sorted(row["fits_model"] for row in rows.values()) == ["", "True", "True", "True"]
    assert sorted(row["status"] for row in rows.values()) == ["done", "done", "done", "failed"]
    assert "'=cmd" in rows
    noise = sorted(csi_gpu.load_result(folder).noise_std for folder in out.glob("[ab]_scan"))
    assert noise[1] == pytest.approx(2 * noise[0])

    written = {path: path.stat().st_mtime_ns for path in out.glob("*/*")}
    assert run([formula, namesakes[1]], out) == 0
    assert sorted(row["status"] for row in summary(out).values()) == [
        "done",
        "failed",
        "skipped",
        "skipped",
    ]
    assert run([formula], out, "--bipolar") == 1
    assert "other options" in capsys.readouterr().err
    assert {path: path.stat().st_mtime_ns for path in out.glob("*/*")} == written

    later = naming.plan([writers.npz(tmp_path / "c" / "=cmd.npz")], out)
    assert not later[0].folder.exists()


def outcome(source, out, *arguments):
    options = build_parser().parse_args(
        ["batch", str(source), "-o", str(out), "--no-picture", *map(str, arguments)]
    )
    (entry,) = naming.plan([source], out)
    return (cohort.objection(entry, options) or cohort.work(entry, options))["status"]


def test_a_rerun_notices_other_data_but_not_other_files(tmp_path):
    scans, times, out = tmp_path / "scans", tmp_path / "te.txt", tmp_path / "out"
    for name, gain in (("liver", 1), ("legs", 2)):
        writers.volume(scans / f"{name}.nii", gain * ECHOES)
    times.write_text("1.2 2.2 3.2 4.2 5.2 6.2")

    def rerun(series="liver", *more):
        return outcome(
            scans, out, "--series", series, "--echo-times-ms", times, "--field-strength", 3, *more
        )

    assert [rerun(), rerun(), rerun("legs")] == ["done", "skipped", "failed"]
    (scans / "notes.txt").write_text("new")
    (scans / "liver.nii").touch()
    assert rerun("LIV") == "skipped"
    times.write_text("1.3 2.3 3.3 4.3 5.3 6.3")
    assert [rerun(), rerun("liver", "--overwrite"), rerun()] == ["failed", "done", "skipped"]
    writers.volume(scans / "liver.nii", ECHOES[..., ::-1])
    assert rerun() == "failed"
    assert '"liver"' not in (out / "scans" / "result.json").read_text()


def test_a_result_without_a_fingerprint_is_skipped_while_its_input_is_older(tmp_path):
    source, sidecar = writers.npz(tmp_path / "a.npz"), tmp_path / "out" / "a" / "result.json"
    assert outcome(source, tmp_path / "out") == "done"
    sidecar.write_text(sidecar.read_text().replace('"fingerprint"', '"other"'))
    assert outcome(source, tmp_path / "out") == "skipped"
    os.utime(source, (time.time() + 9,) * 2)
    assert outcome(source, tmp_path / "out") == "failed"


KILLER = """
import os, sys

def kill_on_open(event, arguments):
    if event == "open" and "poison.npz" in str(arguments[0]):
        os._exit(9)

sys.addaudithook(kill_on_open)
"""


@pytest.mark.slow
def test_only_the_scan_that_kills_its_worker_fails(tmp_path):
    names = ["a", "poison", "b", "c", "poison2/poison", "d"]
    inputs, out = [writers.npz(tmp_path / f"{name}.npz") for name in names], tmp_path / "out"
    (tmp_path / "sitecustomize.py").write_text(KILLER)
    settings = {
        "PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]),
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0",  # blames the innocent at once
    }
    command = [sys.executable, "-m", "csi_gpu", "batch", *inputs, "-o", out, "--no-picture"]
    done = subprocess.run([*command, "--workers", "1"], env=os.environ | settings, timeout=400)
    assert done.returncode == 1
    for name, row in summary(out).items():
        assert (row["status"], "died" in row["message"]) == (
            ("failed", True) if "poison" in name else ("done", False)
        )


def test_the_run_ends_when_no_worker_is_left(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0}
    with distributed.LocalCluster(**local) as empty, distributed.Client(empty) as client:
        monkeypatch.setattr(cluster, "connect", lambda *_: contextlib.nullcontext(client))
        (row,) = cluster.outcomes(
            [naming.Entry(Path("a"), tmp_path / "b")], argparse.Namespace(scheduler=None)
        )
    assert "no worker is left" in row["message"]


def test_someone_elses_summary_is_not_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    assert run([writers.npz(tmp_path / "a.npz")], tmp_path) == 2
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_the_local_cluster_listens_on_loopback_only():
    import psutil

    options = argparse.Namespace(scheduler=None, backend=None, device=None, workers=1)
    with cluster.connect(options, 1):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_workers_of_a_host_take_its_devices_in_turn_and_share_the_rest():
    views, gpus = dict.fromkeys("abc"), ["cuda:0", "cuda:1"]
    found = [shares.divide(worker, views, gpus, cores=8) for worker in views]
    assert found == [("cuda:0", 2, 2), ("cuda:1", 2, 1), ("cuda:0", 2, 2)]
    assert shares.divide("a", {"a": None}, ["cpu"], cores=8) == ("cpu", 8, 1)
    assert shares.divide("c", views, ["cpu"], cores=2) == ("cpu", 1, 3)


def test_workers_of_dask_cuda_keep_the_gpu_that_each_is_shown_first():
    views = {"a": "0,1", "b": "1,0"}
    found = [shares.divide(worker, views, ["cuda:0", "cuda:1"], cores=2) for worker in views]
    assert found == [("cuda:0", 1, 1)] * 2


def test_nothing_is_lost_when_a_worker_is_killed(tmp_path):
    inputs, out = [writers.npz(tmp_path / f"scan{i}.npz") for i in range(10)], tmp_path / "out"
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **local) as own,
        distributed.Client(own) as client,
    ):
        worker = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            own.scheduler_address,
            "--no-nanny",
        ]
        worker += [
            "--nthreads",
            "1",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        processes = {
            name: subprocess.Popen([*worker, "--name", name], stderr=subprocess.DEVNULL)
            for name in "ab"
        }
        try:
            client.wait_for_workers(2, timeout=120)
            command = [sys.executable, "-m", "csi_gpu", "batch", *inputs, "-o", out, "--no-picture"]
            processes["batch"] = subprocess.Popen([*command, "--scheduler", own.scheduler_address])
            busy = wait_until(
                lambda: (
                    list(out.glob("*/result.json"))
                    and [a for a, tasks in client.processing().items() if tasks]
                )
            )
            processes[client.scheduler_info()["workers"][busy[0]]["name"]].kill()
            assert len(list(out.glob("*/result.json"))) < len(inputs)
            assert processes["batch"].wait(300) == 0
        finally:
            for process in processes.values():
                process.kill()
                process.wait()
    assert sorted(path.name for path in out.iterdir()) == [
        "report.html",
        *(path.stem for path in inputs),
        "summary.csv",
    ]
    assert {row["status"] for row in summary(out).values()} == {"done"}
    assert all(share_right(csi_gpu.load_result(out / path.stem), TRUTH) == 1 for path in inputs)


@pytest.fixture
def client():
    """A cluster in this process, so that a test can patch its worker."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **local) as own,
        distributed.Client(own) as connected,
    ):
        yield connected


def test_a_worker_of_another_version_is_refused(tmp_path, client, monkeypatch, capsys):
    monkeypatch.setattr(csi_gpu, "__version__", "0.2.0")
    address = client.scheduler.address
    assert run([writers.npz(tmp_path / "a.npz")], tmp_path / "out", "--scheduler", address) == 1
    assert "has csi_gpu 0.2.0" in capsys.readouterr().err
    assert not any((tmp_path / "out").iterdir())


def test_a_late_worker_without_the_share_does_no_scan(tmp_path, client, monkeypatch):
    monkeypatch.setattr(cluster, "_require_fit_workers", lambda _, own: own.token.unlink())
    address = client.scheduler.address
    assert run([writers.npz(tmp_path / "a.npz")], tmp_path / "out", "--scheduler", address) == 1
    assert "does not see" in summary(tmp_path / "out")["a"]["message"]


def test_a_lost_scheduler_leaves_a_row_for_every_scan(tmp_path, client, monkeypatch):
    monkeypatch.setattr(cluster, "_next_done", lambda own, _: own.close() or 1 / 0)
    inputs = [writers.npz(tmp_path / f"{name}.npz") for name in "ab"]
    assert run(inputs, tmp_path / "out", "--scheduler", client.scheduler.address) == 1
    assert ["was lost" in row["message"] for row in summary(tmp_path / "out").values()] == [
        True
    ] * 2


def test_a_result_that_another_batch_has_just_made_is_not_taken_for_ones_own(tmp_path):
    source, out = writers.npz(tmp_path / "a.npz"), tmp_path / "out"
    (entry,) = naming.plan([source], out)
    assert outcome(source, out, "--fixed-r2star", 10) == "done"
    options = build_parser().parse_args(["batch", str(source), "-o", str(out)])
    assert "other options" in cohort.work(entry, options)["message"]


def test_a_slow_restart_strands_no_scan_nor_does_a_name_that_is_not_utf8(tmp_path, monkeypatch):
    """On a busy machine, a local worker takes longer to start than a remote one is waited for."""
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    (tmp_path / "sitecustomize.py").write_text(KILLER + "import time; time.sleep(2)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    name = os.fsdecode(b"caf\xe9" if sys.platform == "linux" else b"caf")
    inputs = [writers.npz(tmp_path / f"{stem}.npz") for stem in ("poison", name)]
    assert run(inputs, tmp_path / "out", "--workers", "1") == 1
    rows = summary(tmp_path / "out")
    assert ("died" in rows["poison"]["message"], rows["caf"]["status"]) == (True, "done")
