"""Whether what is marked valid is right, and whether warnings come only when they matter."""

import itertools
from collections.abc import Iterator

import numpy as np

import csi_gpu
from benchmarks import datasets, kspace, subjects
from benchmarks.harness import Bench, Tables, skipped
from benchmarks.kspace import CLINICAL, IN_AND_OPPOSED, Protocol
from benchmarks.rivals import NO_DATA
from csi_gpu.backends.devices import to_host
from csi_gpu.benchmarking.report import Row

PROTOCOLS = {
    **CLINICAL,
    "3 T, in and out of phase": IN_AND_OPPOSED,
    "1.5 T, in and out of phase": Protocol(1.5, 2.38, 2.38),
    "3 T, four echoes": Protocol(3.0, 1.3, 1.0, 4),
}
_SNRS = (15, 30, 60)
_FATS = (0.03, 0.25)
_R2STARS = (45, 200, 400, 800, 1200, 2000)
_FEW = 0.1  # of a liver; fewer valid voxels are not reported


def run(bench: Bench) -> Tables:
    return {
        "Livers, over protocols, noise and fat": [_livers(bench, r2star) for r2star in _R2STARS],
        "Real scans, whole and masked": list(_real(bench)) or skipped(NO_DATA),
    }


def liver_figures(result: csi_gpu.Result, subject: subjects.Subject, r2star: float) -> Row:
    pdff, decay, has_pdff, has_decay = map(
        to_host, (result.pdff, result.r2star, result.pdff_valid, result.r2star_valid)
    )
    (liver, truth) = subject.regions["liver"]
    regions = subject.regions.values()
    errors = np.concatenate([pdff[voxels & has_pdff] - own for voxels, own in regions])

    def mean(values: np.ndarray, valid: np.ndarray) -> float:
        return values[liver & valid].mean() if valid[liver].mean() > _FEW else np.nan

    return {
        "swapped": np.mean(abs(errors) > 0.5) if errors.size else 0.0,
        "PDFF valid": has_pdff[liver].mean(),
        "PDFF bias": mean(pdff, has_pdff) - truth,
        "R2* valid": has_decay[liver].mean(),
        "R2* bias": mean(decay, has_decay) / r2star - 1,
        "iron": any("iron" in note for note in result.warnings),
    }


def _livers(bench: Bench, r2star: float) -> Row:
    found = []
    for visit, (protocol, pdff) in enumerate(itertools.product(PROTOCOLS.values(), _FATS)):
        subject = subjects.abdomen(pdff, r2star, visit=visit)
        clean = kspace.scan(subject, protocol)
        for snr in _SNRS:
            echoes = bench.put(kspace.noisy(clean, snr, visit))
            result = csi_gpu.separate(echoes, protocol.times, protocol.tesla)
            found.append(liver_figures(result, subject, r2star))
    each = {name: 100 * np.array([row[name] for row in found], float) for name in found[0]}
    is_silent = (each["R2* valid"] < 50) & (each["iron"] == 0)
    return {
        "R2*": r2star,
        "PDFF valid, %": each["PDFF valid"].mean(),
        "worst bias, points": np.nanmax([0, *abs(each["PDFF bias"])]),
        "valid voxels swapped, worst %": each["swapped"].max(),
        "R2* valid, %": each["R2* valid"].mean(),
        "worst bias, %": np.nanmax([0, *abs(each["R2* bias"])]),
        "scans that warn of iron": int(np.count_nonzero(each["iron"])),
        "without R2* or that warning": int(np.count_nonzero(is_silent)),
        "scans": len(found),
    }


def patches(echoes: np.ndarray, count: int, seed: int = 0) -> Iterator[np.ndarray]:
    """Masks 50 voxels across, round and square in turn, around random voxels of tissue."""
    energy = np.sum(abs(echoes) ** 2, axis=0)
    tissue = np.argwhere(energy > 0.1 * np.percentile(energy, 99))
    for number, centre in enumerate(np.random.default_rng(seed).choice(tissue, count)):
        offsets = np.indices(energy.shape)[-2:] - centre[-2:, None, None, None]
        yield np.linalg.norm(offsets, (2, np.inf)[number % 2], axis=0) < 25


def _real(bench: Bench) -> Iterator[Row]:
    for file in datasets.SOUND:
        if not (path := bench.sample(file)):
            continue
        scan = csi_gpu.load(path)
        protocol = (bench.put(scan.echoes), scan.echo_times, scan.field_strength)
        options = {"temperature": 25} if file == datasets.OILS else {}
        options["conjugate"] = csi_gpu.separate(*protocol, conjugate="auto", **options).conjugated
        whole, *masked = (
            csi_gpu.separate(*protocol, mask=mask, **options)
            for mask in (None, *patches(scan.echoes, 15))
        )
        scored = datasets.challenge_case(path).mask if "challenge" in file else None
        yield {
            "scan": file,
            "warns whole": bool(whole.warnings),
            "of 15 masks": sum(bool(result.warnings) for result in masked),
            "valid PDFF in the scoring mask, %": None
            if scored is None
            else 100 * to_host(whole.pdff_valid)[scored].mean(),
        }
