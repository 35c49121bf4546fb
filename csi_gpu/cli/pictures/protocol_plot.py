"""The picture of a protocol: its swaps, and its noise against the fat fraction."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from csi_gpu.analysis import ProtocolReport, cramer_rao, smallest_singular_value
from csi_gpu.model.signal_model import SignalModel


def draw_protocol(
    model: SignalModel, report: ProtocolReport, r2star: float, snr: float, path: Path
) -> None:
    figure = Figure((14, 4), layout="constrained")
    swaps, pdff, decay = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    offsets = np.linspace(-1, 1, 2001) * (report.searched_hz or 500)
    swaps.plot(offsets, smallest_singular_value(model, offsets), color="0.2")
    for exact, label, colour in (
        (True, "exact swap", "tab:red"),
        (False, "near miss", "tab:orange"),
    ):
        found = np.array([swap.offset_hz for swap in report.swaps if swap.exact == exact])
        swaps.plot(found, smallest_singular_value(model, found), "o", color=colour, label=label)
    swaps.set(
        xlabel="Field offset (Hz)", ylabel="Smallest singular value of [W(η)Φ, Φ]", title="Swaps"
    )
    swaps.legend()

    fractions = np.linspace(0, 1, 51)
    bounds = np.array([cramer_rao(model, fraction, r2star, snr) for fraction in fractions])
    for axes, values, label in (
        (pdff, 100 * bounds[:, 0], "PDFF (points)"),
        (decay, bounds[:, 1], "R2* (1/s)"),
    ):
        axes.plot(100 * fractions, values)
        axes.set(
            xlabel="Fat fraction (%)",
            ylabel=f"Standard deviation of {label}",
            title=f"Cramér–Rao bound at SNR {snr:g}",
        )
        axes.set_ylim(bottom=0)
    if not report.separable:
        figure.suptitle("This protocol cannot separate these species")
    figure.savefig(path, dpi=100)
