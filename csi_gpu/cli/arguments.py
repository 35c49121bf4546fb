"""The command's options. This module imports nothing heavy, so that help appears at once."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from csi_gpu import __version__

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_EXAMPLES = {
    "csi-gpu": """csi-gpu demo
csi-gpu separate dicom_folder -o maps
csi-gpu protocol --echo-times-ms 1.2 2.2 3.2 4.2 5.2 6.2 --field-strength 3
csi-gpu batch study/*/ -o results""",
    "demo": "csi-gpu demo -o demo_maps --device cuda",
    "info": "csi-gpu info",
    "separate": """csi-gpu separate dicom_folder -o maps --series 7 --labels liver.nii.gz
csi-gpu separate scan.mat -o maps --voxel-size 5 1.5 1.5 --format nifti mat
csi-gpu separate mag.nii.gz --phase phase.nii.gz -o maps \\
    --echo-times-ms 1.1 2.2 3.3 4.4 5.5 6.6 --field-strength 2.894 --bipolar""",
    "protocol": """csi-gpu protocol --echo-times-ms 1.3 2.35 3.4 4.45 5.5 6.55 --field-strength 3
csi-gpu protocol --echo-times-ms 2.3 4.6 6.9 --field-strength 3 \\
    --suggest --min-first-echo-ms 1.1 --min-spacing-ms 0.9 --plot protocol.png""",
    "batch": """csi-gpu batch study/*/ -o results --workers 4
csi-gpu batch /data/*.mat -o /data/results --scheduler tcp://127.0.0.1:8786 --device cuda""",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "csi-gpu", **_texts("csi-gpu", "Water, fat, PDFF, fieldmap and R2* from multi-echo MRI.")
    )
    parser.add_argument("--version", action="version", version=f"csi-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, **_texts(name, summary[0].upper() + summary[1:] + ".")
        )

    separate = command("separate", "make maps from one scan")
    separate.add_argument(
        "input",
        type=Path,
        help="a folder, a zip of DICOM, or a DICOM, NIfTI, PAR/REC, ISMRMRD, MATLAB, HDF5, BART or "
        "NumPy file",
    )
    _add_job(separate)
    images = separate.add_argument_group("images on the scan's grid (NIfTI or .npy)")
    images.add_argument(
        "--phase",
        type=Path,
        metavar="FILE",
        help="the 4D phase that goes with a 4D NIfTI magnitude",
    )
    images.add_argument("--mask", type=Path, metavar="FILE", help="fit only where this is not zero")
    images.add_argument(
        "--labels",
        type=Path,
        metavar="FILE",
        help="write each labelled region's statistics and volume, whole and for each slice",
    )
    images.add_argument(
        "--liver-iron", action="store_true", help="add each region's iron, in mg/g, to those tables"
    )
    images.add_argument(
        "--initial-fieldmap", type=Path, metavar="FILE", help="start from this field, in Hz"
    )
    images.add_argument(
        "--noise-map", type=Path, metavar="FILE", help="the noise in each real component"
    )

    batch = command("batch", "make maps from many scans, in parallel")
    batch.add_argument(
        "inputs", type=Path, nargs="+", metavar="INPUT", help="scans, as for `separate`"
    )
    _add_job(batch)
    cluster = batch.add_argument_group("cluster").add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers", type=int, metavar="N", help="local workers (default: one for each GPU or core)"
    )
    cluster.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="use this Dask scheduler, whose workers see the same paths",
    )
    batch.set_defaults(phase=None, mask=None, labels=None, initial_fieldmap=None, noise_map=None)
    batch.set_defaults(liver_iron=False)

    demo = command("demo", "separate a built-in phantom and compare with its truth")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help="where to write (default: a new folder csi-demo)",
    )
    demo.add_argument("--overwrite", action="store_true", help="replace existing files")
    _add_device(demo)

    _add_protocol(command("protocol", "judge echo times before scanning"))
    command("info", "show which libraries and devices are usable")
    return parser


def _texts(name: str, description: str) -> dict[str, Any]:
    examples = "".join(f"\n  {line}" for line in _EXAMPLES[name].splitlines())
    return {
        "description": description,
        "epilog": f"examples:{examples}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # an abbreviation would stop working when an option is added
    }


def _add_model(group: Any, required: bool) -> None:
    group.add_argument(
        "--echo-times-ms",
        nargs="+",
        required=required,
        metavar="MS",
        help="echo times in milliseconds"
        + ("" if required else ", or a BART or text file of them"),
    )
    group.add_argument(
        "--field-strength", type=_number, required=required, metavar="T", help="tesla"
    )
    group.add_argument(
        "--species",
        nargs="+",
        default=["water", "fat"],
        metavar="NAME",
        help="from water, fat, fat_one_peak, adipose_fat, peanut_oil and silicone "
        "(default: water fat)",
    )
    group.add_argument(
        "--temperature", type=_number, metavar="C", help="degrees Celsius, if not body temperature"
    )


def _add_job(parser: argparse.ArgumentParser) -> None:
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )
    output.add_argument(
        "--format",
        nargs="+",
        type=str.lower,
        choices=("nifti", "npz", "mat", "dicom"),
        default=["nifti"],
        help="default: nifti; dicom carries the patient's details from a DICOM input",
    )
    output.add_argument("--overwrite", action="store_true", help="replace existing results")
    output.add_argument("--no-picture", action="store_true", help="do not draw overview.png")
    output.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")

    scan = parser.add_argument_group("the scan (these supply or override what the files say)")
    _add_model(scan, required=False)
    scan.add_argument("--voxel-size", nargs="+", metavar="MM", help="along z, y and x")
    scan.add_argument(
        "--series", help="the number or name of the series, if there are several; 5+7 joins two"
    )
    scan.add_argument(
        "--phase-scale",
        metavar="SCALE",
        help="radians, milliradians, degrees, signed4096, unsigned4096, or the radians per unit",
    )
    scan.add_argument("--variable", metavar="NAME", help="the images in a .mat, .h5 or .npz file")
    scan.add_argument("--echo-axis", type=int, metavar="N", help="in an array file, counted from 0")
    scan.add_argument("--coil-axis", type=int, metavar="N", help="in an array file, counted from 0")
    scan.add_argument(
        "--max-size",
        type=_size,
        default="8GB",
        metavar="SIZE",
        help="refuse larger arrays (default: 8GB)",
    )

    fit = parser.add_argument_group("the fit")
    fit.add_argument(
        "--conjugate",
        nargs="?",
        const="yes",
        type=str.lower,
        choices=("auto", "yes", "no"),
        help="default: follow the file's flag, or auto if it has none",
    )
    readout = fit.add_mutually_exclusive_group()
    readout.add_argument("--bipolar", action="store_true", help="correct alternating readouts")
    readout.add_argument(
        "--polarities",
        nargs="+",
        type=int,
        metavar="SIGN",
        help="each echo's readout polarity, 1 or -1",
    )
    fit.add_argument(
        "--echo-correction",
        type=str.lower,
        choices=("auto", "yes", "no"),
        default="auto",
        help="remove each echo's smooth phase error (default: auto, as far as the data show it)",
    )
    fit.add_argument(
        "--fat-spectrum",
        type=str.lower,
        choices=("auto",),
        help="fit the maps with the scan's own fat (default: the spectrum in --species)",
    )
    fit.add_argument(
        "--gradient-bound",
        type=_bound,
        default="auto",
        metavar="HZ",
        help="Hz per voxel, auto (default) or none",
    )
    fit.add_argument(
        "--fixed-r2star", type=_number, metavar="RATE", help="hold R2* at this many 1/s"
    )
    fit.add_argument(
        "--noise-std",
        type=_number,
        metavar="SIGMA",
        help="noise in each real component (default: measured)",
    )
    _add_measures(parser.add_argument_group("other measures"))
    _add_device(parser).add_argument(
        "--memory-budget",
        type=_size,
        metavar="SIZE",
        help="such as 2GB; larger volumes are solved in slabs",
    )


def _add_measures(group: Any) -> None:
    group.add_argument("--magnitude-only", action="store_true", help="fit a scan without its phase")
    group.add_argument(
        "--summed-coils",
        type=int,
        metavar="N",
        help="how many coils those magnitudes are the root sum of squares of (default: 1)",
    )
    group.add_argument(
        "--fat-composition",
        nargs="?",
        const=1,
        type=int,
        choices=(1, 2, 3),
        help="map the fat's double bonds, with this many unknowns (default: 1)",
    )
    group.add_argument("--t1-correction", action="store_true", help="remove the bias from T1")
    for flag, unit, default in (
        ("--repetition-time-ms", "MS", "the file's"),
        ("--flip-angle", "DEGREES", "the file's"),
        ("--t1-water-ms", "MS", "that of liver"),
        ("--t1-fat-ms", "MS", "that of subcutaneous fat"),
    ):
        group.add_argument(flag, type=_number, metavar=unit, help=f"default: {default}")


def _add_device(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("computing")
    group.add_argument("--backend", type=str.lower, choices=("numpy", "cupy", "torch"))
    group.add_argument("--device", type=str.lower, help="cpu (default), cuda, cuda:1, mps or auto")
    group.add_argument("--eager", action="store_true", help="run the unfused reference kernels")
    return group


def _add_protocol(parser: argparse.ArgumentParser) -> None:
    _add_model(parser, required=True)
    parser.add_argument(
        "--snr", type=_number, default=50.0, help="signal at t = 0 over noise (default: 50)"
    )
    parser.add_argument(
        "--pdff", type=_number, default=0.2, help="the fat fraction to expect (default: 0.2)"
    )
    parser.add_argument(
        "--r2star",
        type=_number,
        default=40.0,
        metavar="RATE",
        help="the R2* to expect, in 1/s (default: 40)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw swaps and noise to a .png, .pdf or .svg file",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing plot")
    limits = parser.add_argument_group("suggesting better echo times (any limit implies --suggest)")
    limits.add_argument(
        "--suggest", action="store_true", help="find the best first echo and spacing"
    )
    limits.add_argument(
        "--min-first-echo-ms", type=_number, metavar="MS", help="default: the first echo given"
    )
    limits.add_argument(
        "--min-spacing-ms", type=_number, metavar="MS", help="default: the shortest spacing given"
    )
    limits.add_argument("--max-last-echo-ms", type=_number, metavar="MS", help="default: no limit")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number; use a decimal point and no unit"
        ) from None


def _bound(text: str) -> float | str | None:
    words = {"auto": "auto", "none": None}
    return words[text.lower()] if text.lower() in words else _number(text)


def _size(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d{1,2})?) ?([kmgt]?)(i?)b?", text.strip().lower())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size; write it as 500MB or 2.5GB")
    unit = 1024 ** list(_UNITS).index(found[2]) if found[3] else _UNITS[found[2]]
    return int(float(found[1]) * unit)
