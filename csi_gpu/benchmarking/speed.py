"""Time a device's copies, the paper's hot loop and the whole of `separate`, beside the CPU."""

import math
import operator
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.devices import is_on_host, on_device, to_host
from csi_gpu.backends.selection import Target, place
from csi_gpu.backends.types import Array
from csi_gpu.benchmarking.report import Report, Row
from csi_gpu.benchmarking.scans import CPU, PROTOCOL, judge_pdff, simulate, verdict
from csi_gpu.benchmarking.timing import Timing, measure, size_name
from csi_gpu.separation import operators
from csi_gpu.separation.result import MAPS
from csi_gpu.separation.separate import separate

Shape = tuple[int, ...]

SIZES = ((64, 64), (256, 256), (32, 256, 256), (96, 256, 256))
_REPEATS = 9
_PATIENCE = 1.5  # seconds for the warm runs of one row
_SECONDS_PER_TABLE = 25.0
_COPIED_BYTES = 1 << 27  # beyond the caches
_OFFSET_HZ = 10.0  # of the field at which the residual is taken
_BOUND = 30.0  # Hz per voxel
_FIELD_NOISE_HZ = 10.0  # which then exceeds that bound here and there
_LARGEST_DIFFERENCE = 1e-3  # of the largest value; far above rounding, and far below any fault


class Setup(NamedTuple):
    target: Target
    sizes: Sequence[Shape] | None  # None for as many of `SIZES` as time allows
    report: Report

    @property
    def targets(self) -> list[Target]:
        """The CPU comes first, since it is the reference."""
        return list(dict.fromkeys([CPU, self.target]))

    def measure(self, function: Callable[[], Array], like: Array) -> Timing:
        timing = measure(function, like, _REPEATS, _PATIENCE)
        self.report.note_fallbacks(timing.fallbacks)
        return timing


def time_copies(setup: Setup) -> Iterator[Row]:
    """A copy within a device counts the bytes that it reads and those that it writes."""
    values = np.ones(_COPIED_BYTES // 4, np.float32)
    for target in setup.targets:
        source = _place(values, target)
        copy = _place(values.copy(), target)
        with on_device(source):
            within = setup.measure(partial(operator.setitem, copy, ..., source), source)
        row: Row = {"on": _name(target), "within it, GB/s": 2e-9 * _COPIED_BYTES / within.seconds}
        if not is_on_host(source):
            upload = setup.measure(partial(_place, values, target), source)
            download = setup.measure(partial(to_host, source), source)
            row["from the host, GB/s"] = 1e-9 * _COPIED_BYTES / upload.seconds
            row["to the host, GB/s"] = 1e-9 * _COPIED_BYTES / download.seconds
        yield row


def time_separate(setup: Setup) -> Iterator[Row]:
    return _at_each_size(setup, "separate", _time_separate)


def time_hot_loop(setup: Setup) -> Iterator[Row]:
    return _at_each_size(setup, "the hot loop", _time_hot_loop)


def _at_each_size(
    setup: Setup, part: str, rows_for: Callable[[Setup, Shape], Iterable[Row]]
) -> Iterator[Row]:
    """Leave out a default size for which, by the size before it, there is no time left."""
    deadline = time.perf_counter() + _SECONDS_PER_TABLE
    per_voxel = 0.0
    for shape in setup.sizes or SIZES:
        voxels = math.prod(shape)
        if not setup.sizes and per_voxel and time.perf_counter() + per_voxel * voxels > deadline:
            yield {"size": size_name(shape), "note": "left out for time; ask for it with --sizes"}
            continue
        per_voxel = 0.0
        with setup.report.part(f"{part} at {size_name(shape)}"):
            for row in rows_for(setup, shape):
                per_voxel += 2e-3 * row["warm call, ms"] / voxels  # a size takes two calls or more
                yield {"size": size_name(shape), **row}


def _time_separate(setup: Setup, shape: Shape) -> Iterator[Row]:
    truth, echoes = simulate(shape)
    reference = None
    for target in setup.targets:
        data = _place(echoes, target)
        timing = setup.measure(partial(separate, data, PROTOCOL.echo_times, 3.0), data)
        pdff = to_host(timing.value.pdff)
        reference = pdff if reference is None else reference
        accuracy = judge_pdff(pdff, reference, truth)
        maps = [x for name in MAPS if (x := getattr(timing.value, name)) is not None]
        yield {
            "on": _name(target),
            **_times(timing),
            **_time_transfers(setup, target, [echoes], maps),
            "PDFF from the truth, points": accuracy.from_truth,
            "from the CPU": None if target == CPU else accuracy.from_reference,
            "check": verdict(accuracy.holds),
            "engine": timing.engine,
        }


def _time_hot_loop(setup: Setup, shape: Shape) -> Iterator[Row]:
    truth, echoes = simulate(shape)
    point = [echoes, np.float32(truth.fieldmap + _OFFSET_HZ), np.float32(truth.r2star)]
    noise = _FIELD_NOISE_HZ * np.random.default_rng(0).standard_normal(shape)
    calls: dict[str, tuple[Callable[..., Array], list[Array]]] = {
        "residual": (lambda s, *maps: operators.residual(s, PROTOCOL, *maps), point),
        "gradient": (lambda s, *maps: operators.residual_gradient(s, PROTOCOL, *maps), point),
        "projection": (
            lambda field: operators.project_gradient_bound(field, _BOUND),
            [np.float32(truth.fieldmap + noise)],
        ),
    }
    for name, (function, inputs) in calls.items():
        reference = None
        for target in setup.targets:
            data = [_place(x, target) for x in inputs]
            timing = setup.measure(partial(function, *data), data[0])
            found = to_host(timing.value)
            reference = found if reference is None else reference
            difference = float(np.abs(found - reference).max() / np.abs(reference).max())
            moved = sum(x.nbytes for x in (*inputs, found))
            yield {
                "call": name,
                "on": _name(target),
                **_times(timing),
                **_time_transfers(setup, target, inputs, [timing.value]),
                # The projection passes over its field many times.
                "GB/s": None if name == "projection" else 1e-9 * moved / timing.seconds,
                "from the CPU": None if target == CPU else difference,
                "check": None if target == CPU else verdict(difference < _LARGEST_DIFFERENCE),
                "engine": timing.engine,
            }


def _times(timing: Timing) -> Row:
    return {
        "first call, ms": 1e3 * timing.first_seconds,
        "of that compiling": 1e3 * timing.compile_seconds,
        "warm call, ms": 1e3 * timing.seconds,
    }


def _time_transfers(
    setup: Setup, target: Target, inputs: Sequence[np.ndarray], outputs: Sequence[Array]
) -> Row:
    """The calls' own times leave these out. There are none on the host."""
    like = outputs[0]
    if is_on_host(like):
        return {"upload, ms": None, "download, ms": None}
    upload = setup.measure(lambda: [_place(x, target) for x in inputs], like)
    download = setup.measure(lambda: list(map(to_host, outputs)), like)
    return {"upload, ms": 1e3 * upload.seconds, "download, ms": 1e3 * download.seconds}


def _place(x: np.ndarray, target: Target) -> Array:
    return place(x, target.backend, target.device)


def _name(target: Target) -> str:
    return f"{target.device}, {target.backend}"
