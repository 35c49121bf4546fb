"""Thighs with two and three echoes, beside mri-fatwater. All miss the model, as real ones do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import csi_gpu
from benchmarks import datasets, peer, volumes
from benchmarks.harness import Bench, Tables
from csi_gpu.backends.devices import to_host
from csi_gpu.benchmarking.report import Row
from csi_gpu.benchmarking.timing import measure
from csi_gpu.compiler.base import threads


class _Thighs(NamedTuple):
    echoes: np.ndarray
    times: np.ndarray
    tesla: float
    voxel_size: tuple[float, ...]
    pdff: np.ndarray
    tissue: np.ndarray
    muscle: np.ndarray | None  # None where the reference tells only a swap


def run(bench: Bench) -> Tables:
    with threads.at_most(1):
        rows = [{"scan": name, **_judge_thighs(bench, scan)} for name, scan in _list_thighs(bench)]
    return {"Two and three echoes, one thread": rows}


def _list_thighs(bench: Bench) -> Iterator[tuple[str, _Thighs]]:
    if path := bench.sample(datasets.THIGH):
        scan = csi_gpu.load(path)
        known = np.load(path)
        real = _Thighs(
            echoes=scan.echoes,
            times=scan.echo_times,
            tesla=scan.field_strength,
            voxel_size=scan.voxel_size or (10.0, 1.0, 1.0),
            pdff=known["reference"],
            tissue=known["tissue"] > 0,
            muscle=None,
        )
        yield "real thigh", real
    legs = volumes.thighs()
    for name, protocol in volumes.FEW_ECHOES.items():
        simulated = _Thighs(
            echoes=legs.scan(protocol, snr=30),
            times=protocol.times,
            tesla=protocol.tesla,
            voxel_size=legs.voxel_size,
            pdff=legs.pdff,
            tissue=legs.tissue,
            muscle=legs.muscle,
        )
        yield name, simulated


def _judge_thighs(bench: Bench, scan: _Thighs) -> Row:
    echoes = bench.put(scan.echoes)
    timing = measure(
        lambda: csi_gpu.separate(echoes, scan.times, scan.tesla, voxel_size=scan.voxel_size),
        echoes,
        bench.repeats,
    )
    error = to_host(timing.value.pdff) - scan.pdff
    is_swapped = abs(error) > 0.5
    is_valid = to_host(timing.value.pdff_valid)
    row = {
        "swapped, %": 100 * is_swapped[scan.tissue].mean(),
        "valid, %": 100 * is_valid[scan.tissue].mean(),
        "swapped and valid, %": 100 * (is_swapped & is_valid)[scan.tissue].mean(),
        "bias in muscle, points": None if scan.muscle is None else 100 * error[scan.muscle].mean(),
        "seconds": timing.seconds,
    }
    if peer.is_installed():
        theirs = peer.separate(scan.echoes, scan.times, scan.tesla, scan.voxel_size)
        fraction = abs(theirs.fat) / (abs(theirs.water) + abs(theirs.fat) + 1e-30)
        is_swapped = abs(fraction - scan.pdff) > 0.5
        row["swapped by mri-fatwater, %"] = 100 * is_swapped[scan.tissue].mean()
        row["its seconds"] = theirs.seconds
    return row
