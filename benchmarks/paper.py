"""The paper's three experiments, redrawn, with its figures beside ours."""

import time

import numpy as np
from matplotlib.figure import Figure

import csi_gpu
from benchmarks import datasets, scenarios
from benchmarks.datasets import TABLE_1, THREE_SPECIES, PaperPhantom
from benchmarks.harness import Bench, Tables
from csi_gpu import analysis, phantoms
from csi_gpu.backends.devices import to_host
from csi_gpu.benchmarking.report import Row

_FIGURE_TIMES = scenarios.even(1.3, 1.05, 6)
_SCAN_TIMES = scenarios.even(1.238, 0.986, 6)
_ROOM = 23.0  # °C, which moves the spectra by the paper's 0.14 ppm
_IN_VITRO_SPECIES = ("water", "peanut_oil", "silicone")
# Table 2: each vial's PDFF by spectroscopy and by the authors, in percent, and its (row, column).
_SPECTROSCOPY = (
    0,
    2.59,
    6.26,
    8.58,
    11.5,
    16.77,
    21.93,
    33.8,
    43.77,
    54.08,
    64.12,
    73.83,
    82.36,
    91.17,
    100,
)
_AUTHORS = (
    3.27,
    5.29,
    7.9,
    10.18,
    12.91,
    18.65,
    23.54,
    33.34,
    43.33,
    53.12,
    63.69,
    73.17,
    81.84,
    89.86,
    98.2,
)
_ROWS = (65, 57, 38, 51, 50, 87, 83, 71, 75, 71, 107, 107, 120, 97, 92)
_COLUMNS = (27, 47, 58, 75, 100, 26, 48, 65, 85, 107, 37, 58, 76, 81, 106)
_PRINTED_RADII = {
    "numerical": "about 20 to 55",
    "lambert": "up to 0.35",
    "loose": "",
    "tighter": "about 13",
}


def run(bench: Bench) -> Tables:
    path = bench.sample(datasets.PAPER_PHANTOM)
    phantom = datasets.paper_phantom(path) if path else _stand_in()
    label = "the authors' phantom" if path else "our own phantom, as the authors' is absent"
    in_vitro = "in vitro" if bench.in_vitro else "SIMULATED vials, as no scan was given"
    return {
        "Solution set": _solution_set(bench),
        f"Radii in Hz on {label}": _radii(bench, phantom),
        f"Table 1 on {label}": _in_silico(bench, phantom),
        f"Table 2, PDFF in % ({in_vitro})": _vials(bench, in_vitro),
        "Noise ball: RMS error beside the plain solver": list(_noise_ball(bench)),
    }


def _stand_in() -> PaperPhantom:
    truth = phantoms.vials(field_span=200, silicone=True)
    model = csi_gpu.SignalModel(_SCAN_TIMES, 3.0, THREE_SPECIES)
    echoes = csi_gpu.forward(truth.concentrations, model, truth.fieldmap, truth.r2star)
    return PaperPhantom(echoes, model, truth.concentrations, truth.fieldmap, truth.r2star)


def _show(figure: Figure, axes, image: np.ndarray, title: str) -> None:
    figure.colorbar(axes.imshow(image, interpolation="nearest"), shrink=0.8)
    axes.set(title=title, xticks=[], yticks=[])


def _solution_set(bench: Bench) -> list[Row]:
    figure = Figure((16, 7), layout="constrained")
    rows = []
    grid = figure.subplot_mosaic("aaaa;bcde")
    shifts = np.linspace(-21000, 21000, 42001)
    for count in (4, 6, 8):
        phases = np.exp(2j * np.pi * np.outer(shifts, scenarios.even(1.3, 1.05, count)))
        grid["a"].plot(
            shifts, np.linalg.norm(1 - phases, axis=1), linewidth=0.6, label=f"{count} echoes"
        )
    grid["a"].set(xlabel="Hz", ylabel="‖I − W(φ)‖")
    grid["a"].legend()
    sets = [
        ("water", fat, *more) for fat in ("fat_one_peak", "fat") for more in ((), ("silicone",))
    ]
    for key, species in zip("bcde", sets, strict=True):
        model = csi_gpu.SignalModel(_FIGURE_TIMES, 3.0, species)
        offsets = np.linspace(-1000, 1000, 2001)
        swaps = analysis.find_swaps(model)
        exact, near = (
            [s.offset_hz for s in swaps if s.exact == kind and s.offset_hz > 0]
            for kind in (True, False)
        )
        grid[key].plot(offsets, analysis.smallest_singular_value(model, offsets))
        grid[key].plot([sign * x for x in exact for sign in (-1, 1)], [0] * 2 * len(exact), "ro")
        grid[key].set(title=", ".join(species), xlabel="Hz", ylabel="σ_min")
        rows.append(
            {
                "species": ", ".join(species),
                "exact swaps, ±Hz": ", ".join(f"{x:.1f}" for x in exact),
                "near misses, ±Hz": ", ".join(f"{x:.1f}" for x in near),
                "period of magnitudes": analysis.magnitude_period(model),
                "lattice": analysis.lattice_period(model),
            }
        )
    figure.savefig(bench.output / "paper-solution-set.png")
    return rows


def _radii(bench: Bench, phantom: PaperPhantom) -> list[Row]:
    point = (bench.put(phantom.echoes), phantom.model, phantom.fieldmap, phantom.r2star)
    figure = Figure((20, 4), layout="constrained")
    rows = []
    maps = {}
    curves, *panels = figure.subplots(1, 5)
    for axes, (method, printed) in zip(panels, _PRINTED_RADII.items(), strict=True):
        start = time.perf_counter()
        maps[method] = to_host(analysis.convergence_radius(*point, method=method))
        rows.append(
            {
                "radius": method,
                **_range(maps[method][phantom.mask]),
                "paper": printed,
                "seconds": time.perf_counter() - start,
            }
        )
        _show(figure, axes, maps[method], f"{method} radius (Hz)")
    radii = np.linspace(0, 70, 15)
    quotients = [to_host(analysis.curvature_quotient(*point, r))[phantom.mask][::20] for r in radii]
    curves.plot(radii, quotients, color="tab:blue", alpha=0.1)
    curves.set(xlabel="r (Hz)", ylabel="Q(r)")
    figure.savefig(bench.output / "paper-radii.png")
    if (path := bench.sample(datasets.PAPER_RADIUS)) and bench.sample(datasets.PAPER_PHANTOM):
        stored = np.load(path)["mnt_radius"][phantom.mask]
        rows.append({"radius": "the authors' stored map", **_range(stored)})
        rows.append(
            {"radius": "numerical minus stored", **_range(maps["numerical"][phantom.mask] - stored)}
        )
    return rows


def _range(values: np.ndarray) -> Row:
    return {
        "least": float(values.min()),
        "median": float(np.median(values)),
        "largest": float(values.max()),
    }


def _in_silico(bench: Bench, phantom: PaperPhantom) -> list[Row]:
    echoes = bench.put(phantom.echoes)
    fixed, default = (
        csi_gpu.solve(echoes, phantom.model, 1.0, phantom.bound, step=s) for s in (1000.0, None)
    )
    truth = (*phantom.concentrations, phantom.fieldmap, phantom.r2star)
    found = (*to_host(fixed.concentrations), to_host(fixed.fieldmap), to_host(fixed.r2star))
    figure = Figure((20, 11), layout="constrained")
    for column, name, a, b in zip(
        figure.subplots(3, 5).T, (*THREE_SPECIES, "fieldmap", "R2*"), truth, found, strict=True
    ):
        for axes, kind, image in zip(
            column, ("true", "recovered", "error in"), (a.real, b.real, np.abs(a - b)), strict=True
        ):
            _show(figure, axes, image, f"{kind} {name}")
    figure.savefig(bench.output / "paper-in-silico.png", dpi=80)
    errors = [phantom.errors(result) for result in (fixed, default)]
    return [
        {"MSE": n, "paper": TABLE_1[n], "fixed step": errors[0][n], "default step": errors[1][n]}
        for n in TABLE_1
    ]


def _vials(bench: Bench, label: str) -> list[Row]:
    if bench.in_vitro:
        scan = csi_gpu.load(bench.in_vitro)
        echoes = scan.echoes[:, 64].swapaxes(-1, -2)
        times = scan.echo_times
        tesla = scan.field_strength
        model = csi_gpu.SignalModel(times, tesla, _IN_VITRO_SPECIES, temperature=_ROOM)
        regions = [
            np.s_[r - 5 : r + 5, c - 5 : c + 5] for r, c in zip(_ROWS, _COLUMNS, strict=True)
        ]
    else:
        truth = phantoms.vials(
            (160, 160), np.array(_SPECTROSCOPY) / 100, field_span=200, silicone=True
        )
        model = csi_gpu.SignalModel(_SCAN_TIMES, 3.0, _IN_VITRO_SPECIES, temperature=_ROOM)
        echoes = truth.echoes(model, snr=150)
        regions = [truth.labels == i + 2 for i in range(15)]
    echoes = echoes / np.abs(echoes).max()
    bound = np.where(np.linalg.norm(echoes, axis=0) < 0.1, 1000.0, 20.0)
    local = csi_gpu.solve(bench.put(echoes), model, 1.0, bound, step=1000.0, max_iterations=1000)
    whole = csi_gpu.separate(bench.put(echoes), model.echo_times, model.field_strength, model)
    amounts = np.abs(to_host(local.concentrations))
    fractions = {
        "solve, |F|/Σ|c|": amounts[1] / np.maximum(amounts.sum(axis=0), 1e-30),
        "separate, pdff": to_host(whole.pdff),
    }
    rows = [
        {"vial": i + 1, "spectroscopy": float(_SPECTROSCOPY[i]), "paper, in vitro": _AUTHORS[i]}
        | {name: 100 * float(values[region].mean()) for name, values in fractions.items()}
        for i, region in enumerate(regions)
    ]
    figure = Figure((18, 9), layout="constrained")
    *panels, errors = figure.subplots(2, 3).ravel()
    for axes, name, image in zip(
        panels,
        (*model.names, "fieldmap", "R2*"),
        (*amounts, local.fieldmap, local.r2star),
        strict=True,
    ):
        _show(figure, axes, to_host(image), name)
    for name in ("paper, in vitro", *fractions):
        errors.plot(
            _SPECTROSCOPY, [row[name] - row["spectroscopy"] for row in rows], "o-", label=name
        )
    errors.set(xlabel="PDFF by spectroscopy (%)", ylabel="Error (points)")
    errors.legend()
    figure.suptitle(label)
    figure.savefig(bench.output / "paper-vials.png", dpi=80)
    return rows


def _noise_ball(bench: Bench):
    """From a start 10 Hz off, under a gradient bound of 30 Hz per voxel."""
    truth = phantoms.vials((64, 64), field_span=200)
    model, silicone = (
        csi_gpu.SignalModel(_SCAN_TIMES, 3.0, s) for s in (("water", "fat"), ("silicone",))
    )
    clean = csi_gpu.forward(truth.concentrations, model, truth.fieldmap, truth.r2star)
    stray = csi_gpu.forward(1.0 * truth.mask[None], silicone, truth.fieldmap, truth.r2star)
    start = truth.fieldmap + 10 + 1j * truth.r2star / (2 * np.pi)
    for sigma, share in ((0.01, 0), (0.03, 0), (0.1, 0), (0.01, 0.03), (0.01, 0.1)):
        echoes = bench.put(scenarios.with_noise(clean + share * stray, sigma))
        radius = csi_gpu.noise_radius(model, sigma, share * np.sqrt(len(clean)))
        solvers = {
            "plain": {},
            "ball": {"noise_radius": radius},
            "ball, ε = 0.01": {"noise_radius": radius, "regularization": 0.01},
        }
        row: Row = {"σ": sigma, "unmodelled silicone": float(share)}
        for name, options in solvers.items():
            result = csi_gpu.solve(
                echoes, model, start, 30.0, mask=truth.mask, max_iterations=300, **options
            )
            errors = (to_host(result.pdff) - truth.pdff, to_host(result.fieldmap) - truth.fieldmap)
            pdff, field = (np.sqrt(np.mean(error[truth.mask] ** 2)) for error in errors)
            row[f"{name}: PDFF points, Hz"] = f"{100 * pdff:.2f}, {field:.2f}"
        yield row
