"""What a site measures before it reports PDFF, on scans from k-space, beside mri-fatwater."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

import csi_gpu
from benchmarks import kspace, peer, subjects
from benchmarks.harness import Bench, Tables
from benchmarks.kspace import CLINICAL, IN_AND_OPPOSED, Protocol
from csi_gpu.backends.devices import to_host
from csi_gpu.benchmarking.report import Row

Method = Callable[[np.ndarray, Protocol], np.ndarray]

_SNR = {0.55: 20, 1.5: 40, 3.0: 60}
_LIVERS = (0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
_VISITS = range(4)


def run(bench: Bench) -> Tables:
    def ours(**options) -> Method:
        return lambda echoes, p: to_host(
            csi_gpu.separate(bench.put(echoes), p.times, p.tesla, **options).pdff
        )

    theirs = {"mri-fatwater": _peer} if peer.is_installed() else {}
    for_vials = {
        "defaults": ours(),
        "peanut oil at 21 °C": ours(species=["water", "peanut_oil"], temperature=21),
        "fat_spectrum='auto'": ours(fat_spectrum="auto"),
    }
    switched = {"uncorrected": ours(echo_correction=False), "defaults": ours()}
    return {
        "Livers from 0 to 100% fat": list(_livers({"defaults": ours()} | theirs)),
        "Vials at 21 °C": list(_vials(for_vials | theirs)),
        "Echo errors, in a liver of 6%": list(_echo_errors(switched)),
    }


def _peer(echoes: np.ndarray, protocol: Protocol) -> np.ndarray:
    return peer.separate(echoes, protocol.times, protocol.tesla, (8, 4, 4)).pdff


def _scanned(subject: subjects.Subject, protocol: Protocol, seed: int) -> np.ndarray:
    return kspace.noisy(kspace.scan(subject, protocol), _SNR[protocol.tesla], seed)


def _livers(methods: dict[str, Method]) -> Iterator[Row]:
    for field, protocol in CLINICAL.items():
        means = {name: np.zeros((len(_VISITS), len(_LIVERS))) for name in methods}
        for seed, (visit, liver) in enumerate(np.ndindex(len(_VISITS), len(_LIVERS))):
            subject = subjects.abdomen(_LIVERS[liver], visit=seed)
            echoes = _scanned(subject, protocol, seed)
            for name, method in methods.items():
                means[name][visit, liver] = method(echoes, protocol)[
                    subject.regions["liver"].voxels
                ].mean()
        yield from ({"field": field, "method": n} | _agreement(_LIVERS, means[n]) for n in methods)


def _vials(methods: dict[str, Method]) -> Iterator[Row]:
    racks = [subjects.vials(visit=visit) for visit in _VISITS]
    truth = [region.pdff for region in racks[0].regions.values()]
    for field, protocol in CLINICAL.items():
        scans = [_scanned(rack, protocol, seed) for seed, rack in enumerate(racks)]
        for name, method in methods.items():
            maps = (method(echoes, protocol) for echoes in scans)
            means = [
                [pdff[region.voxels].mean() for region in rack.regions.values()]
                for pdff, rack in zip(maps, racks, strict=True)
            ]
            yield {"field": field, "method": name} | _agreement(truth, np.array(means))


def _agreement(truth, means: np.ndarray) -> Row:
    """`means` are by visit and region. The repeatability coefficient is 2.77 deviations."""
    errors = 100 * (means - truth)
    slope, intercept = np.polyfit(np.tile(truth, len(means)), means.ravel(), 1)
    return {
        "slope": round(slope, 3),
        "intercept, points": round(100 * intercept, 2),
        "bias": round(errors.mean(), 2),
        "worst bias": round(abs(errors.mean(axis=0)).max(), 2),
        "repeatability": round(2.77 * np.sqrt(errors.var(axis=0, ddof=1).mean()), 2),
    }


def _echo_errors(methods: dict[str, Method]) -> Iterator[Row]:
    subject = subjects.abdomen(0.06)
    liver = subject.regions["liver"].voxels
    y, x = subjects.axes(96)
    k = np.arange(6)[:, None, None]
    phases = {
        "none": 0 * k,
        "first echo, 0.02": 0.02 * (k == 0),
        "first echo, 0.1": 0.1 * (k == 0),
        "first echo, 0.3": 0.3 * (k == 0),
        "two shots, 0.1 + 0.25x² − 0.2y": (k % 2) * (0.1 + 0.25 * x * x - 0.2 * y),
        "bipolar, delayed by a sample": 0 * k,
    }
    for error, phase in phases.items():
        row = {"error, rad": error}
        for field, protocol in {"1.5 T": CLINICAL["1.5 T"], "3 T": IN_AND_OPPOSED}.items():
            readout = replace(protocol, bipolar=True, delay=1) if "bipolar" in error else protocol
            echoes = (_scanned(subject, readout, 0) * np.exp(1j * phase)).astype(np.complex64)
            for name, method in methods.items():
                values = 100 * method(echoes, protocol)[liver]
                row[f"{field}, {name}"] = f"{values.mean():.2f} ± {values.std():.2f}"
        yield row
