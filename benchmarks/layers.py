"""The functions as PyTorch layers: the forward and the backward pass together."""

import importlib.util

import numpy as np

import csi_gpu
from benchmarks import references
from benchmarks.harness import Bench, Tables, peak_megabytes, skipped
from csi_gpu import phantoms
from csi_gpu.backends.selection import place
from csi_gpu.benchmarking.report import Row
from csi_gpu.benchmarking.scans import PROTOCOL
from csi_gpu.benchmarking.timing import measure, size_name
from csi_gpu.compiler.base import threads
from csi_gpu.kernels.fit import operators
from csi_gpu.separation.calls import formula_for, point_of

SIZES = ((256, 256), (16, 256, 256))


def run(bench: Bench) -> Tables:
    if importlib.util.find_spec("torch") is None:
        return {"Layers": skipped("needs PyTorch")}
    import torch

    tables: Tables = {"Layers, one thread": [], "Through separate, one thread": []}
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    for shape in bench.sizes or SIZES:
        truth = phantoms.body(shape, field_span=900)
        arrays = (truth.echoes(PROTOCOL, snr=50), truth.concentrations.astype(np.complex64))
        arrays += (np.float32(truth.fieldmap + 10), np.float32(truth.r2star))
        echoes, c, *maps = (place(x, "torch", bench.device).requires_grad_() for x in arrays)
        with threads.at_most(1):
            layers = [
                _row(
                    bench, "residual", csi_gpu.residual, "eager", _eager_residual, [echoes, *maps]
                ),
                _row(
                    bench,
                    "forward",
                    csi_gpu.forward,
                    "plain PyTorch",
                    references.plain_forward,
                    [c, *maps],
                ),
            ]
            for table, rows in zip(
                tables.values(), (layers, [_separate(bench, echoes)]), strict=True
            ):
                table += [{"size": size_name(shape), **row} for row in rows]
    torch.set_num_threads(before)
    return tables


def _eager_residual(echoes, model, fieldmap, r2star):
    """Autograd follows every step of the eager kernel."""
    point = point_of([echoes, fieldmap, r2star])
    formula = formula_for("residual", "oblique", model)
    return operators.value(point, formula)[0][0]


def _row(bench: Bench, name: str, ours, rival_name: str, rival, point: list) -> Row:
    import torch

    weights = torch.randn_like(ours(point[0], PROTOCOL, *point[1:]))

    def both_passes(function):
        return lambda: torch.autograd.grad(function(point[0], PROTOCOL, *point[1:]), point, weights)

    fused, other = (measure(both_passes(f), weights, bench.repeats) for f in (ours, rival))
    errors = [
        (a - b).abs().max() / b.abs().max() for a, b in zip(fused.value, other.value, strict=True)
    ]
    return {
        "function": name,
        "against": rival_name,
        "seconds": fused.seconds,
        "x as fast": other.seconds / fused.seconds,
        "gradient error": float(max(errors)),
        "peak MB": peak_megabytes(both_passes(ours), weights),
        "its peak MB": peak_megabytes(both_passes(rival), weights),
    }


def _separate(bench: Bench, echoes) -> Row:
    import torch

    def fit():
        return csi_gpu.separate(
            echoes, PROTOCOL.echo_times, PROTOCOL.field_strength, differentiable=True
        )

    ahead = measure(fit, echoes, bench.repeats)

    def backward_share(*names):
        maps = [getattr(ahead.value, name) for name in names]
        weights = list(map(torch.randn_like, maps))
        back = measure(
            lambda: torch.autograd.grad(maps, echoes, weights, retain_graph=True),
            echoes,
            bench.repeats,
        )
        return back.seconds / ahead.seconds

    return {
        "forward, s": ahead.seconds,
        "backward over forward, PDFF": backward_share("pdff"),
        "all maps": backward_share("concentrations", "pdff", "fieldmap", "r2star"),
    }
