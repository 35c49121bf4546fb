"""Faulty scans: whether the maps stay right, and whether the result says so when they do not."""

from collections.abc import Iterator

import csi_gpu
from benchmarks import datasets, faults
from benchmarks.datasets import CHALLENGE, CHALLENGE_VOXEL
from benchmarks.faults import ECHO_ERRORS
from benchmarks.harness import Bench, Tables, skipped
from benchmarks.rivals import NO_DATA
from benchmarks.scenarios import SIX, even, with_noise
from csi_gpu.backends.devices import to_host
from csi_gpu.benchmarking.report import Row

PROTOCOLS = {"1.5 T, 6 x 2 ms": (even(1.3, 2, 6), 1.5), "3 T, 6 x 1 ms": (SIX, 3.0)}


def run(bench: Bench) -> Tables:
    return {
        "Case 12, spoilt": list(_spoilt(bench)) or skipped(NO_DATA),
        "Sound scans": list(_sound(bench)) or skipped(NO_DATA),
        "Noise 3.5 times higher at the centre": list(_varying_noise(bench)),
    }


def _spoilt(bench: Bench) -> Iterator[Row]:
    if not (path := bench.sample(CHALLENGE["12"])):
        return
    case = datasets.challenge_case(path)
    erred = ((name, faults.with_errors(case.echoes, error)) for name, error in ECHO_ERRORS.items())
    for name, echoes in (*erred, *faults.spoilt(case.echoes)):
        result = csi_gpu.separate(
            bench.put(echoes), case.echo_times, case.field_strength, voxel_size=CHALLENGE_VOXEL
        )
        score = case.score(result.water, result.fat)
        yield {"fault": name, "score": score, "fits the model": result.fits_model}


def _sound(bench: Bench) -> Iterator[Row]:
    for file in datasets.SOUND:
        if path := bench.sample(file):
            scan = csi_gpu.load(path)
            for name, echoes in (("as acquired", scan.echoes), *faults.processed(scan.echoes)):
                result = csi_gpu.separate(
                    bench.put(echoes), scan.echo_times, scan.field_strength, conjugate="auto"
                )
                yield {
                    "scan": file,
                    "form": name,
                    "fits the model": result.fits_model,
                    "removed": "; ".join(result.corrections),
                }


def _varying_noise(bench: Bench) -> Iterator[Row]:
    truth = faults.liver_of(0.05)
    for protocol, (times, tesla) in {
        **PROTOCOLS,
        "1.5 T, 3 x 1.6 ms": (even(1.2, 1.6, 3), 1.5),
    }.items():
        clean = truth.echoes(csi_gpu.SignalModel(times, tesla))
        echoes = with_noise(clean, 0.01 * faults.varying_noise(clean.shape))
        result = csi_gpu.separate(bench.put(echoes), times, tesla)
        errors = (to_host(result.pdff) - truth.pdff) / to_host(result.pdff_std)
        ratios = [errors[truth.labels == label].std() for label in range(1, truth.labels.max() + 1)]
        yield {
            "protocol": protocol,
            "errors over pdff_std, least": min(ratios),
            "most": max(ratios),
        }
