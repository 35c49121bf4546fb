"""Accuracy on real scans, on altered real scans and on simulations, beside mri-fatwater."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import csi_gpu
from benchmarks import datasets, peer, scenarios
from benchmarks.datasets import CHALLENGE, CHALLENGE_VOXEL, Case
from benchmarks.harness import Bench, Tables, skipped
from benchmarks.rivals import NO_DATA
from benchmarks.scenarios import SIX, even, plane, with_field, with_noise
from csi_gpu.analysis import cramer_rao
from csi_gpu.backends.devices import to_host
from csi_gpu.benchmarking.report import Row
from csi_gpu.cli.pictures.overview import draw_overview
from csi_gpu.cli.pictures.view import View

_DOUBTFUL = 0.5


def run(bench: Bench) -> Tables:
    return {
        "Challenge scores": list(_challenge(bench)) or skipped(NO_DATA),
        "Other real scans": list(_other_scans(bench)) or skipped(NO_DATA),
        "Three species, the paper's phantom": list(_three_species(bench)) or skipped(NO_DATA),
        "Simulations": [_simulation(bench, name, s) for name, s in scenarios.SCENARIOS.items()],
        "Bias and spread at SNR 25": list(_monte_carlo(bench)),
        "Swap confidence": list(_confidence(bench)),
    }


def alterations(case: Case) -> Iterator[tuple[str, Case]]:
    times = case.echo_times
    y, x = plane(case.echoes.shape)
    period = 1 / np.diff(times).mean()
    fields = {
        "offset of 0.4 periods": 0.4 * period,
        "ramp of 4 periods": period * (1.5 * x + 0.5 * y),
        "bump of 3 periods": 3 * period * np.exp(-2 * (x**2 + y**2)),
    }
    yield "as acquired", case
    for name, hertz in fields.items():
        yield name, replace(case, echoes=with_field(case.echoes, times, hertz))
    yield (
        "shading of 10 to 1",
        replace(case, echoes=(case.echoes * 10 ** (x / 2)).astype(np.complex64)),
    )
    yield (
        "added noise",
        replace(
            case, echoes=with_noise(case.echoes, 0.03 * np.percentile(np.abs(case.echoes), 99))
        ),
    )
    yield (
        "first slice alone",
        replace(case, echoes=case.echoes[:, :1], reference=case.reference[:1], mask=case.mask[:1]),
    )
    yield "first two echoes", replace(case, echoes=case.echoes[:2], echo_times=times[:2])
    for dropped in (3, 0, 2) if len(times) > 3 else ():
        yield (
            f"without echo {dropped + 1}",
            replace(
                case,
                echoes=np.delete(case.echoes, dropped, 0),
                echo_times=np.delete(times, dropped),
            ),
        )


def _challenge(bench: Bench) -> Iterator[Row]:
    for name, file in CHALLENGE.items():
        if not (path := bench.sample(file)):
            continue
        original = datasets.challenge_case(path)
        for change, case in (
            alterations(original) if original.mask is not None else [("as acquired", original)]
        ):
            protocol = (case.echo_times, case.field_strength)
            ours = csi_gpu.separate(bench.put(case.echoes), *protocol, voxel_size=CHALLENGE_VOXEL)
            if case is original:
                draw_overview(ours, bench.output / f"case-{name}.png", View(is_transposed=True))
            if case.mask is not None:
                theirs = (
                    peer.separate(case.echoes, *protocol, CHALLENGE_VOXEL)
                    if peer.is_installed()
                    else False
                )
                rival = (
                    case.score(theirs.water, theirs.fat)
                    if theirs
                    else "refuses"
                    if theirs is None
                    else None
                )
                yield {
                    "case": name,
                    "change": change,
                    "ours": case.score(ours.water, ours.fat),
                    "mri-fatwater": rival,
                }


def _other_scans(bench: Bench) -> Iterator[Row]:
    if path := bench.sample(datasets.UNEVEN):
        scan = csi_gpu.load(path)
        result = csi_gpu.separate(bench.put(scan.echoes), scan.echo_times, scan.field_strength)
        draw_overview(result, bench.output / "uneven-echoes.png", View(is_transposed=True))
        dome = to_host(result.pdff)[0].T[datasets.UNEVEN_DOME]
        yield {
            "scan": "uneven echoes",
            "measure": "median PDFF of the dome, %",
            "value": 100 * float(np.median(dome)),
        }
        yield {
            "scan": "uneven echoes",
            "measure": "% of the dome above 50% fat",
            "value": 100 * float(np.mean(dome > 0.5)),
        }
    if path := bench.sample(datasets.BRAIN):
        scan = csi_gpu.load(path)
        result = csi_gpu.separate(bench.put(scan.echoes), scan.echo_times, scan.field_strength)
        median = 100 * float(np.median(to_host(result.pdff)))
        yield {"scan": "brain", "measure": "median PDFF, %", "value": median}
    if path := bench.sample(datasets.BIPOLAR):
        scan = csi_gpu.load(path)
        runs = {
            "uncorrected": (np.s_[:], {"echo_correction": False}),
            "defaults": (np.s_[:], {}),
            "bipolar=True": (np.s_[:], {"bipolar": True}),
            "bipolar=True, first six echoes": (np.s_[:6], {"bipolar": True}),
            "odd echoes alone": (np.s_[::2], {"echo_correction": False}),
            "even echoes alone": (np.s_[1::2], {"echo_correction": False}),
        }
        for name, (kept, options) in runs.items():
            result = csi_gpu.separate(
                bench.put(scan.echoes[kept]),
                scan.echo_times[kept],
                scan.field_strength,
                **options,
            )
            if name == "bipolar=True":
                draw_overview(result, bench.output / "bipolar.png", View(is_transposed=True))
            sides = (
                100 * np.median(to_host(result.pdff)[0].T[box])
                for box in datasets.LIVER_SIDES.values()
            )
            yield {
                "scan": f"bipolar liver, {name}",
                "measure": "median PDFF, image left and right, %",
                "value": "{:.1f}, {:.1f}".format(*sides),
            }


def _three_species(bench: Bench) -> Iterator[Row]:
    if not (path := bench.sample(datasets.PAPER_PHANTOM)):
        return
    phantom = datasets.paper_phantom(path)
    times = phantom.model.echo_times
    y, x = plane(phantom.echoes.shape)
    wavy = with_field(phantom.echoes, times, 500 * np.sin(3 * x) * np.cos(2 * y))
    for name, echoes in {
        "as published": phantom.echoes,
        "±500 Hz added": wavy,
        "±500 Hz and SNR 25": with_noise(wavy, 0.04),
    }.items():
        result = csi_gpu.separate(bench.put(echoes), times, 3.0, datasets.THREE_SPECIES)
        error = np.abs(to_host(result.concentrations)) - np.abs(phantom.concentrations)
        swapped = int(np.count_nonzero(np.abs(error).max(axis=0)[phantom.mask] > 0.4))
        yield {
            "echoes, float64": name,
            "worst MSE of magnitudes": float(np.mean(error**2, axis=(1, 2)).max()),
            "swapped voxels": swapped,
        }


def _simulation(bench: Bench, name: str, scenario: scenarios.Scenario) -> Row:
    truth, echoes = scenario.simulate()

    def right(pdff: np.ndarray) -> float:
        return 100 * float(np.mean(np.abs(pdff - truth.pdff)[truth.mask] < 0.1))

    row = {
        "scenario": name,
        "% within 0.1 of true PDFF": right(to_host(scenario.separate(bench.put(echoes)).pdff)),
    }
    if peer.is_installed() and not {"species", "coil_axis"} & set(scenario.options):
        theirs = peer.separate(
            echoes,
            scenario.echo_times,
            scenario.field_strength,
            scenario.options.get("voxel_size", (3, 3, 3)),
        )
        row["mri-fatwater"] = (
            right(abs(theirs.fat) / (abs(theirs.water) + abs(theirs.fat) + 1e-30))
            if theirs
            else "refuses"
        )
    return row


def _monte_carlo(bench: Bench) -> Iterator[Row]:
    """The worst over fat fractions from 0 to 100%, each from 10 000 voxels."""
    for name, times, tesla in (
        ("3 T, 6 x 1 ms", SIX, 3.0),
        ("1.5 T, 12 x 1 ms", even(1, 1, 12), 1.5),
        ("1.5 T, 6 x 2 ms", even(1.3, 2, 6), 1.5),
    ):
        model = csi_gpu.SignalModel(times, tesla)
        for r2star in (40.0, 200.0, 400.0):
            figures = np.array(
                [spread(bench.put, model, pdff, r2star, 25) for pdff in (0, 0.05, 0.2, 0.5, 0.8, 1)]
            )
            yield {
                "protocol": name,
                "R2*": r2star,
                "PDFF bias, points": 100 * np.abs(figures[:, 0]).max(),
                "R2* bias, %": 100 * np.abs(figures[:, 1]).max(),
                "spread / Cramér–Rao": figures[:, 2:4].max(),
                "std maps off by, %": 100 * np.abs(figures[:, 4:] - 1).max(),
            }


def spread(
    put, model: csi_gpu.SignalModel, pdff: float, r2star: float, snr: float
) -> tuple[float, ...]:
    """For PDFF and R2* in turn: bias, spread over its bound, and std map over spread."""
    echoes = scenarios.uniform(pdff, r2star).echoes(model, snr)
    result = csi_gpu.separate(put(echoes), model.echo_times, model.field_strength)
    bound = cramer_rao(model, pdff, r2star, snr)
    fraction, decay, *stds = map(
        to_host, (result.pdff, result.r2star, result.pdff_std, result.r2star_std)
    )
    return (
        *(fraction.mean() - pdff, decay.mean() / r2star - 1),
        *(fraction.std() / bound.pdff, decay.std() / bound.r2star),
        *(np.median(stds[0]) / fraction.std(), np.median(stds[1]) / decay.std()),
    )


def _confidence(bench: Bench) -> Iterator[Row]:
    for name, (truth, echoes, options) in scenarios.made_to_fail().items():
        result = csi_gpu.separate(bench.put(echoes), SIX, 3.0, **options)
        swapped = (np.abs(to_host(result.pdff) - truth.pdff) > 0.4)[truth.mask]
        flagged = to_host(result.swap_confidence)[truth.mask] < _DOUBTFUL
        yield {
            "case": name,
            "swapped voxels": int(swapped.sum()),
            f"% of them below {_DOUBTFUL}": 100 * float(flagged[swapped].mean())
            if swapped.any()
            else None,
            "% of the others below it": 100 * float(flagged[~swapped].mean()),
        }
