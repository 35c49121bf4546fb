"""`csi-gpu protocol`: judge echo times in plain words, or as JSON."""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from csi_gpu.analysis import ProtocolReport, Swap, assess_protocol, suggest_echo_times
from csi_gpu.analysis.composition import UNKNOWNS, USEFUL, composition_noise
from csi_gpu.cli import values
from csi_gpu.cli.console import list_numbers, say
from csi_gpu.files.writing import staging
from csi_gpu.model.decay import highest_r2star
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.solvers.objectives import objective

_MOST_LISTED = 12
_PLOTS = (".png", ".pdf", ".svg")


def run(options: argparse.Namespace) -> int:
    if options.plot:
        if options.plot.suffix.lower() not in _PLOTS:
            raise ValueError(f"--plot is {options.plot}; name a {', '.join(_PLOTS)} file.")
        staging.require_free(options.plot.parent, [options.plot.name], options.overwrite)
    model, report = _assess(values.seconds(options.echo_times_ms), options)
    better = _suggestion(model, options)
    if options.plot:
        from csi_gpu.cli.pictures.protocol_plot import draw_protocol

        with staging.staged(options.plot.parent, options.overwrite) as scratch:
            draw_protocol(model, report, options.r2star, options.snr, scratch / options.plot.name)
    if options.json:
        suggested = (
            _as_json(*better, options)
            if isinstance(better, tuple)
            else better and {"problems": [better]}
        )
        print(json.dumps(_as_json(model, report, options) | {"suggestion": suggested}, indent=2))
        return 0
    say(_in_words(model, report, options))
    if isinstance(better, tuple):
        times = better[0].echo_times * 1000
        say(
            [
                "",
                f"Suggested: first echo {times[0]:.2f} ms, spacing {times[1] - times[0]:.2f} ms "
                f"({list_numbers(times, 3)} ms).",
            ]
        )
        say([_noise(better[1], options)])
    elif better:
        say(["", f"No suggestion: {better}"])
    return 0


def _assess(times: Any, options: argparse.Namespace) -> tuple[SignalModel, ProtocolReport]:
    model = SignalModel(
        times,
        options.field_strength,
        values.choose_species(options),
        temperature=options.temperature,
    )
    return model, assess_protocol(model, pdff=options.pdff, r2star=options.r2star, snr=options.snr)


def _suggestion(
    model: SignalModel, options: argparse.Namespace
) -> tuple[SignalModel, ProtocolReport] | str | None:
    """Return a better protocol, or why there is none, if one was asked for."""
    limits = (options.min_first_echo_ms, options.min_spacing_ms, options.max_last_echo_ms)
    if not options.suggest and limits == (None, None, None):
        return None
    times = np.sort(model.echo_times)
    defaults = (times[0], np.diff(times).min(initial=times[-1]), math.inf)
    first, spacing, last = (
        d if ms is None else ms / 1000 for ms, d in zip(limits, defaults, strict=True)
    )
    try:
        found = suggest_echo_times(
            len(times),
            options.field_strength,
            values.choose_species(options),
            min_first_echo=first,
            min_spacing=spacing,
            max_last_echo=last,
            r2star=options.r2star,
            temperature=options.temperature,
        )
    except ValueError as reason:
        return str(reason)
    return _assess(found, options)


def _in_words(
    model: SignalModel, report: ProtocolReport, options: argparse.Namespace
) -> Iterator[str]:
    yield (
        f"{len(model.echo_times)} echoes at {list_numbers(model.echo_times * 1000)} ms, "
        f"{options.field_strength:g} T."
    )
    verdict = (
        "cannot separate"
        if not report.separable
        else "can, with reservations, separate"
        if report.problems
        else "can separate"
    )
    yield f"This protocol {verdict} {_join(model.names)}."
    yield from report.problems
    if not report.separable:
        return
    if math.isfinite(report.period_hz):
        yield f"The fieldmap is known up to a period of {report.period_hz:.2f} Hz."
    else:
        yield "The echo times share no divisor, so the fieldmap has no period."
    if report.searched_hz and not report.locally_identifiable:
        yield (
            "With so few echoes, some mixture is ambiguous at every field offset; swaps of pure "
            "species follow."
        )
    if report.searched_hz and not any(swap.exact for swap in report.swaps):
        yield f"No exact swap lies within {report.searched_hz:.0f} Hz of the true field."
    worst = sorted(report.swaps, key=lambda swap: (not swap.exact, abs(swap.offset_hz)))
    for swap in worst[:_MOST_LISTED]:
        kind = (
            "Exact swap" if swap.exact else f"Near miss ({swap.mismatch:.0%} of the signal is left)"
        )
        yield f"{kind} at {swap.offset_hz:+.1f} Hz: {_swap_in_words(model, swap)}."
    if len(worst) > _MOST_LISTED:
        yield f"{len(worst) - _MOST_LISTED} more lie further out; --json lists them."
    yield _noise(report, options)
    if highest := _highest(model, options):
        yield f"R2* can be measured up to {highest:.0f}/s at SNR {options.snr:g}."
    if noises := _composition(model, options):
        yield _composition_in_words(noises, options)


def _highest(model: SignalModel, options: argparse.Namespace) -> float | None:
    if len(model.echo_times) <= max(len(model.names), 2):
        return None
    by_noise = highest_r2star(model.echo_times, options.snr)
    return round(min(by_noise, objective(model).largest_r2star), -1)


def _composition(model: SignalModel, options: argparse.Namespace) -> dict[int, float]:
    """Return the noise of the worst count, for each number of unknowns."""
    if model.names != ("water", "fat"):
        return {}
    return {n: max(composition_noise(model, n, options.snr)) for n in UNKNOWNS}


def _composition_in_words(noises: dict[int, float], options: argparse.Namespace) -> str:
    allowed = [n for n, noise in noises.items() if noise <= USEFUL]
    if not allowed:
        return f"Fat composition cannot be mapped voxel by voxel at SNR {options.snr:g}."
    most = max(allowed)
    noun = "unknown" if most == 1 else "unknowns"
    return (
        f"Fat composition can be mapped with up to {most} {noun}: a count per "
        f"triglyceride then deviates by {noises[most]:.2g} in a voxel of adipose tissue."
    )


def _join(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _noise(report: ProtocolReport, options: argparse.Namespace) -> str:
    noise = report.noise
    r2star = f", R2* {noise.r2star:.3g} 1/s" if noise.r2star else ""
    return (
        f"Least noise (Cramer-Rao) at SNR {options.snr:g}, {options.pdff:.0%} fat and R2* "
        f"{options.r2star:g}/s: "
        f"PDFF {100 * noise.pdff:.3g} points{r2star}, fieldmap {noise.fieldmap:.3g} Hz."
    )


def _swap_in_words(model: SignalModel, swap: Swap) -> str:
    def mixture(concentrations: np.ndarray) -> str:
        shares = np.abs(concentrations) / np.abs(concentrations).sum()
        parts = [
            (share, name) for share, name in zip(shares, model.names, strict=True) if share > 0.02
        ]
        return (
            parts[0][1]
            if len(parts) == 1
            else " + ".join(f"{s:.0%} {name}" for s, name in sorted(parts, reverse=True))
        )

    return f"{mixture(swap.original)} passes for {mixture(swap.swapped)}"


def _as_json(
    model: SignalModel, report: ProtocolReport, options: argparse.Namespace
) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    def offsets(exact: bool) -> list[float]:
        return sorted({round(swap.offset_hz, 4) for swap in report.swaps if swap.exact == exact})

    return {
        "echo_times_ms": np.round(model.echo_times * 1000, 9).tolist(),
        "field_strength": model.field_strength,
        "species": model.names,
        "separable": report.separable,
        "problems": report.problems,
        "locally_identifiable": report.locally_identifiable,
        "period_hz": finite(report.period_hz),
        "lattice_hz": finite(report.lattice_hz),
        "searched_hz": report.searched_hz,
        "swap_offsets_hz": offsets(True),
        "near_miss_offsets_hz": offsets(False),
        "swaps": [
            {
                "offset_hz": s.offset_hz,
                "exact": s.exact,
                "mismatch": s.mismatch,
                "effect": _swap_in_words(model, s),
            }
            for s in report.swaps
        ],
        "pdff_std": finite(report.noise.pdff),
        "r2star_std": finite(report.noise.r2star),
        "highest_r2star": _highest(model, options) if report.separable else None,
        "fieldmap_std": finite(report.noise.fieldmap),
        "noise_gain": finite(report.noise_gain),
        "composition_std": [finite(noise) for noise in _composition(model, options).values()],
    }
