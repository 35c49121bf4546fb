"""The command's parser. This module imports nothing heavy, so that help appears at once."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from csi_gpu import __version__
from csi_gpu.cli import options, values

_EXAMPLES = {
    "csi-gpu": """csi-gpu demo
csi-gpu separate dicom_folder -o maps
csi-gpu protocol --echo-times-ms 1.2 2.2 3.2 4.2 5.2 6.2 --field-strength 3
csi-gpu batch study/*/ -o results""",
    "demo": "csi-gpu demo -o demo_maps --device cuda",
    "benchmark": "csi-gpu benchmark --device cuda -o my_gpu",
    "measure": """csi-gpu measure maps --labels Segmentation.seg.nrrd --erode-mm 5
csi-gpu measure results --labels 'seg/{name}.nii.gz' --liver-iron""",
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

_JSON_HELP = (
    "print JSON: the verdict, periods and swaps as analysis.ProtocolReport names them, with null "
    "for no period; swap_offsets_hz and near_miss_offsets_hz; pdff_std as a fraction, r2star_std "
    "in 1/s and fieldmap_std in Hz; highest_r2star, the fastest decay that can be measured; "
    "composition_std, the worst count's deviation with 1, 2 and 3 unknowns; and suggestion, which "
    "has the same for the suggested protocol"
)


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
    _add(separate.add_argument_group("further images (NIfTI or .npy)"), options.IMAGES)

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
    batch.set_defaults(**{option.dest: option.default for option in options.IMAGES})

    measure = command("measure", "tabulate regions in saved results, without fitting again")
    measure.add_argument("results", type=Path, help="the folder of one result, or of a batch")
    measure.add_argument(
        "--labels",
        required=True,
        metavar="PATH",
        help="a NIfTI, NRRD or .npy file, or a folder of masks; {name} stands for a scan's name",
    )
    _add(measure, options.REGIONS)
    measure.add_argument("--overwrite", action="store_true", help="replace earlier tables")
    _add(measure, options.OUTPUT[-2:])

    demo = command("demo", "separate a built-in phantom and compare with its truth")
    _add_own_scans(demo, "csi-demo")

    benchmark = command("benchmark", "check and time this package on a device, in about a minute")
    _add_own_scans(benchmark, "csi-benchmark")
    benchmark.add_argument(
        "--sizes",
        type=values.shape,
        nargs="+",
        metavar="XxYxZ",
        help="time these, however long it takes (default: 64x64 up to 256x256x96)",
    )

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


def _add(group: Any, declared: Iterable[options.Option], **more: Any) -> None:
    for option in declared:
        group.add_argument(*option.flags, **option.for_parser, **more)


def _add_job(parser: argparse.ArgumentParser) -> None:
    for title, declared in options.JOB.items():
        _add(parser.add_argument_group(title), declared)


def _add_own_scans(parser: argparse.ArgumentParser, folder: str) -> None:
    """Add the options of a command that simulates its own scans."""
    text = f"where to write (default: a new folder {folder})"
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    _add(parser.add_argument_group("computing"), options.DEVICE)


def _add_protocol(parser: argparse.ArgumentParser) -> None:
    _add(parser, options.MODEL[:2], required=True)
    _add(parser, options.MODEL[2:])
    parser.add_argument(
        "--snr", type=values.number, default=50.0, help="signal at t = 0 over noise (default: 50)"
    )
    parser.add_argument(
        "--pdff", type=values.number, default=0.2, help="the fat fraction to expect (default: 0.2)"
    )
    parser.add_argument(
        "--r2star",
        type=values.number,
        default=40.0,
        metavar="RATE",
        help="the R2* to expect, in 1/s (default: 40)",
    )
    parser.add_argument("--json", action="store_true", help=_JSON_HELP)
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
        "--min-first-echo-ms",
        type=values.number,
        metavar="MS",
        help="default: the first echo given",
    )
    limits.add_argument(
        "--min-spacing-ms",
        type=values.number,
        metavar="MS",
        help="default: the shortest spacing given",
    )
    limits.add_argument(
        "--max-last-echo-ms", type=values.number, metavar="MS", help="default: no limit"
    )
