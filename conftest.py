"""Run every numerical test on each array library and device that is present.

`pytest --device cuda` (or cupy, mps, numpy, torch, strict) runs on that one alone, and fails if
it is missing. Without the option, missing ones skip visibly. With `--stand-in`, CuPy runs on
a stand-in for the driver; see tests/stand_in.
"""

import importlib.util
import os
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import array_api_strict
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import csi_gpu
from csi_gpu.backends.selection import obstacle, place
from tests import strict_once
from tests.stand_in import driver
from tests.support import require

TARGETS = {
    "numpy": ("numpy", "cpu"),
    "torch": ("torch", "cpu"),
    "strict": None,  # array-api-strict, on a device other than its default; always eager
    "cupy": ("cupy", "cuda"),
    "cuda": ("torch", "cuda"),
    "mps": ("torch", "mps"),
}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", action="append", choices=list(TARGETS), help="must be present")
    parser.addoption("--stand-in", action="store_true", help="replace the CUDA driver, for CuPy")


@pytest.fixture(autouse=True)
def _plans_of_its_own(request):
    """A plan would outlast a patch of the code that it was traced from."""
    is_patched = "monkeypatch" in request.fixturenames
    plans = importlib.import_module("csi_gpu.compiler.replay").plans if is_patched else {}
    plans.clear()
    yield
    plans.clear()


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # the workers have all cores already
        for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(name, "1")
    # As on a device that DLPack cannot reach, or its arrays would get fused kernels.
    type(array_api_strict.asarray(0)).__dlpack_device__ = lambda _: (12, 0)
    config.addinivalue_line("filterwarnings", "ignore:Kernels on array_api_strict")
    if not config.getoption("device"):
        importlib.import_module("csi_gpu.compiler.runner").eagerly = strict_once.eagerly
    if config.getoption("stand_in"):
        driver.install(config.cache.mkdir("stand-in"))
    for name in config.getoption("device") or ():
        if reason := _obstacle(name):
            raise pytest.UsageError(f"--device {name} is not usable: {reason}")


def pytest_generate_tests(metafunc):
    if "on" in metafunc.fixturenames:
        metafunc.parametrize("on", metafunc.config.getoption("device") or TARGETS, indirect=True)


def _obstacle(name):
    return TARGETS[name] and obstacle(*TARGETS[name])


@dataclass(frozen=True)
class Placement:
    """Call it to put a NumPy array on the library and device under test."""

    name: str

    def __call__(self, array):
        array = np.asarray(array)
        if self.name == "strict":
            return array_api_strict.asarray(array, device=array_api_strict.Device("device1"))
        if self.name == "mps" and array.dtype in (np.float64, np.complex128):
            pytest.skip("Apple GPUs have no double precision")
        return place(array, *TARGETS[self.name])


@pytest.fixture
def on(request):
    if reason := _obstacle(request.param):
        pytest.skip(reason)
    return Placement(request.param)


@pytest.fixture(autouse=True)
def always_fused():
    """Small jobs would otherwise run eagerly or not, depending on what the cache holds."""
    with csi_gpu.fusion(True):
        yield


@pytest.fixture
def torch():
    if importlib.util.find_spec("torch") is None:
        pytest.skip("PyTorch is not installed")
    return importlib.import_module("torch")


@pytest.fixture
def cupy():
    if reason := _obstacle("cupy"):
        pytest.skip(reason)
    return importlib.import_module("cupy")


@pytest.fixture
def stand_in():
    if not driver.is_installed:
        pytest.skip("needs --stand-in")
    for log in (driver.launches, driver.calls, driver.events):
        log.clear()
    return driver


@pytest.fixture
def opened():
    """Opens a file, and fails if the page asks for anything but files, or logs an error."""
    require(browser := shutil.which("chromium"), "chromium is not installed")
    faults = []
    with importlib.import_module("playwright.sync_api").sync_playwright() as playwright:
        context = playwright.chromium.launch(executable_path=browser).new_context(offline=True)
        page = context.new_page()
        page.on("request", lambda x: x.url.startswith("file:") or faults.append(x.url))
        page.on("console", lambda x: faults.append(x.text))
        page.on("pageerror", faults.append)
        yield lambda path: page.goto(path.as_uri()) and page
    assert faults == []


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("CSI_GPU_DATA")
    if not folder:
        pytest.skip("CSI_GPU_DATA does not name the folder of public scans")
    assert Path(folder).is_dir(), f"CSI_GPU_DATA is {folder}, which is not a folder"
    return Path(folder).resolve()


def pytest_terminal_summary(terminalreporter):
    """One line for each reason to skip, rather than one for each test."""
    reasons = Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", ()))
    for reason, count in reasons.most_common():
        terminalreporter.write_line(f"SKIPPED [{count}] {reason.removeprefix('Skipped: ')}")
