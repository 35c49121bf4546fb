"""The magnitude fit against spectroscopy and simulated truth, and the fat's composition."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

import csi_gpu
from benchmarks import datasets
from benchmarks.harness import Bench, Tables, skipped
from benchmarks.rivals import NO_DATA
from csi_gpu.benchmarking.report import Row
from csi_gpu.benchmarking.scans import PROTOCOL


def run(bench: Bench) -> Tables:
    real = {
        "Magnitudes against spectroscopy": _liver,
        "Challenge scores without phase": _challenge,
        "Double bonds of oils": _oils,
    }
    return {
        **{title: list(f(bench)) if bench.data else skipped(NO_DATA) for title, f in real.items()},
        "Magnitudes at SNR 25, from 0 to 40% fat": [_simulated(r) for r in (40, 100, 200, 400)],
    }


def _liver(bench: Bench) -> Iterator[Row]:
    scan = np.load(bench.data / datasets.LIVER_MAGNITUDES)
    found = 100 * csi_gpu.separate_magnitudes(scan["magnitudes"], scan["echo_times"], 3.0).pdff
    truth = 100 * scan["spectroscopy"]
    figure = Figure((4.2, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="Spectroscopy, % fat", ylabel="PDFF from magnitudes, %")
    axes.axline((0, 0), slope=1, color="0.6", label="Identity")
    axes.scatter(truth, found, 14, label=f"{len(truth)} liver signals", zorder=2)
    axes.legend()
    figure.savefig(bench.output / "spectroscopy.png", dpi=100)
    slope, intercept = np.polyfit(truth, found, 1)
    yield {"slope": slope, "intercept, points": intercept, "r": np.corrcoef(truth, found)[0, 1]}


def _challenge(bench: Bench) -> Iterator[Row]:
    for name in ("12", "17"):
        case = datasets.challenge_case(bench.data / datasets.CHALLENGE[name])
        result = csi_gpu.separate_magnitudes(
            np.abs(case.echoes),
            case.echo_times,
            case.field_strength,
            voxel_size=datasets.CHALLENGE_VOXEL,
        )
        score = case.score(result.water, result.fat)
        yield {"case": name, "score": score, "warnings": len(result.warnings)}


def _oils(bench: Bench) -> Iterator[Row]:
    scan = csi_gpu.load(bench.data / datasets.OILS)
    result = csi_gpu.fat_composition(scan.echoes, scan.echo_times, 3.0, conjugate=True)
    for box, reference in datasets.DOUBLE_BONDS:
        yield {"ours": float(np.median(result.double_bonds[box])), "reference": reference}


def _simulated(r2star: float) -> Row:
    random = np.random.default_rng(0)
    biases = []
    errors = []
    for pdff in (0, 0.05, 0.1, 0.2, 0.3, 0.4):
        amounts = np.multiply.outer([1 - pdff, pdff], np.ones((100, 100)))
        echoes = csi_gpu.forward(amounts, PROTOCOL, 0, r2star)
        noise = random.standard_normal((*echoes.shape, 2)) @ [1, 1j] / 25
        result = csi_gpu.separate_magnitudes(
            np.float32(np.abs(echoes + noise)), PROTOCOL.echo_times, PROTOCOL.field_strength
        )
        biases.append(100 * abs(result.pdff.mean() - pdff))
        errors.append(100 * abs(result.r2star.mean() / r2star - 1))
    return {"R2*": r2star, "worst bias, points": max(biases), "worst R2* bias, %": max(errors)}
