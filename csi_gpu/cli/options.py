"""Each option of `separate` and `batch`, declared once.

The parser, the arguments of the library's calls and the stored settings all follow from this.
"""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from csi_gpu.cli import values

# The call that takes it: `load`; every fit; those that use the phase; or only the command itself.
Use = Literal["load", "fit", "phase", "command"]


class Option:
    """`convert` makes the library's value, and `store` the stored one; None stores nothing."""

    def __init__(
        self,
        flag: str,
        help: str | None,
        use: Use = "command",
        *,
        name: str | None = None,
        short: str | None = None,
        convert: Callable[[Any], Any] = lambda value: value,
        store: Callable[[Any], Any] | None = lambda value: value,
        **for_parser: Any,
    ) -> None:
        self.flag = flag
        self.use = use
        self.convert = convert
        self.store = store
        self.flags = [*filter(None, [short]), flag]
        self.dest = flag[2:].replace("-", "_")
        self.name = name or self.dest  # in the library, and among the stored settings
        self.for_parser = for_parser | {"help": help}
        self.default = for_parser.get("default", False if "action" in for_parser else None)

    def value(self, options: argparse.Namespace) -> Any:
        typed = getattr(options, self.dest, self.default)
        return None if typed is None else self.convert(typed)


def _switch(flag: str, help: str, use: Use = "command", **more: Any) -> Option:
    return Option(flag, help, use, action="store_true", **more)


def _number(flag: str, metavar: str, help: str, use: Use = "command") -> Option:
    return Option(flag, help, use, type=values.number, metavar=metavar)


def _choice(flag: str, choices: str, help: str | None, use: Use, **more: Any) -> Option:
    return Option(flag, help, use, type=str.lower, choices=choices.split(), **more)


def _image(flag: str, help: str, use: Use = "command") -> Option:
    """A path could name a patient, so it is not stored."""
    return Option(flag, help, use, store=bool, type=Path, metavar="FILE")


# fmt: off
OUTPUT = [
    Option("--output", "the folder to write to", short="-o", store=None,
           type=Path, required=True, metavar="DIR"),
    _choice("--format", "nifti npz mat dicom mrd",
            "default: nifti; dicom carries the patient's details from a DICOM input", "command",
            nargs="+", default=["nifti"]),
    Option("--maps", "write only these, such as pdff r2star; `measure` needs them all",
           convert=values.names, nargs="+", metavar="NAME"),
    _switch("--overwrite", "replace existing results", store=None),
    _switch("--no-picture", "draw no pictures", store=None),
    _switch("--quiet", "print only warnings and errors", short="-q", store=None),
]
MODEL = [
    Option("--echo-times-ms", "in milliseconds; for a scan, also a BART or text file of them",
           "load", name="echo_times", convert=values.echo_times, nargs="+", metavar="MS",
           store=lambda times: "from a file" if isinstance(times, Path) else times),
    _number("--field-strength", "T", "tesla", "load"),
    Option("--species", "from water, fat, fat_one_peak, adipose_fat, peanut_oil and silicone "
           "(default: water fat)", "fit", convert=values.species,
           nargs="+", default=["water", "fat"], metavar="NAME"),
    Option("--fat-spectrum-file", "a text file with each fat peak's shift in ppm and its weight",
           type=values.spectrum, store=values.describe_spectrum, metavar="FILE"),
    _number("--temperature", "C", "degrees Celsius, if not body temperature", "fit"),
]
_SCAN = [
    Option("--voxel-size", "along z, y and x", "load", convert=values.numbers,
           nargs="+", metavar="MM"),
    Option("--series", "the number or name of the series, if there are several; 5+7 joins two",
           "load", store=lambda name: name if str(name).isdigit() else name is not None),
    Option("--echoes", "use only these, counted from 1, such as 1-6 or 2 4 6", "load",
           convert=values.counts, nargs="+", metavar="N"),
    Option("--phase-scale", "radians, milliradians, degrees, signed4096, unsigned4096, or the "
           "radians per unit", "load", metavar="SCALE"),
    Option("--variable", "the images in a .mat, .h5 or .npz file", "load", metavar="NAME"),
    Option("--echo-axis", "in an array file, counted from 0", "load", type=int, metavar="N"),
    Option("--coil-axis", "in an array file, counted from 0", "load", type=int, metavar="N"),
    Option("--max-size", "refuse larger arrays (default: 8GB)", "load", name="max_bytes",
           store=None, type=values.size, default="8GB", metavar="SIZE"),
]
_FIT = [
    _choice("--conjugate", "auto yes no", "default: follow the file's flag, or auto if it has none",
            "phase", nargs="?", const="yes"),
    _switch("--bipolar", "correct alternating readouts", "phase"),
    Option("--polarities", "the readout polarity, 1 or -1, of each echo that is used", "phase",
           nargs="+", type=int, metavar="SIGN"),
    _choice("--echo-correction", "auto yes no", "remove each echo's smooth phase error (default: "
            "auto, as far as the data show it)", "phase", default="auto"),
    _choice("--fat-spectrum", "auto", "fit the maps with the scan's own fat (default: the "
            "spectrum in --species or --fat-spectrum-file)", "phase"),
    Option("--gradient-bound", "Hz per voxel, auto (default) or none", "phase",
           type=values.bound, default="auto", metavar="HZ"),
    _number("--fixed-r2star", "RATE", "hold R2* at this many 1/s", "fit"),
    _number("--noise-std", "SIGMA", "noise in each real component (default: measured)", "fit"),
]
_MEASURES = [
    _switch("--magnitude-only", "fit a scan without its phase", "load"),
    Option("--summed-coils", "how many coils those magnitudes are the root sum of squares of "
           "(default: 1)", type=int, metavar="N"),
    Option("--fat-composition", "map the fat's double bonds, with this many unknowns (default: 1)",
           "phase", nargs="?", const=1, type=int, choices=(1, 2, 3)),
    _switch("--t1-correction", "remove the bias from T1"),
    _number("--repetition-time-ms", "MS", "default: the file's"),
    _number("--flip-angle", "DEGREES", "default: the file's"),
    _number("--t1-water-ms", "MS", "default: that of liver"),
    _number("--t1-fat-ms", "MS", "default: that of subcutaneous fat"),
    _number("--t1-other-ms", "MS", "of any other species"),
]
DEVICE = [
    _choice("--backend", "numpy cupy torch", None, "fit", store=None),
    Option("--device", "cpu (default), cuda, cuda:1, xpu, mps or auto", "fit", store=None,
           type=str.lower),
    _switch("--eager", "run the unfused reference kernels", store=None),
]
_BUDGET = Option("--memory-budget", "such as 2GB; larger volumes are solved in slabs", "fit",
                 store=None, type=values.size, metavar="SIZE")
REGIONS = [
    _switch("--liver-iron", "add each region's iron, in mg/g, to the tables"),
    _number("--erode-mm", "MM", "leave out the voxels within this distance of a region's outside"),
]
IMAGES = [
    _image("--phase", "one NIfTI file of the phase, if the input is one of the magnitude", "load"),
    _image("--mask", "fit only where this is not zero"),
    _image("--labels", "also do as `measure` with these labels, which may be on any grid"),
    *REGIONS,
    _image("--repair", "solve this swapped region the other way round; on any grid", "phase"),
    _image("--initial-fieldmap", "start from this field, in Hz", "phase"),
    _image("--noise-map", "the noise in each real component"),
]
# fmt: on
JOB = {
    "output": OUTPUT,
    "the scan (these supply or override what the files say)": [*MODEL, *_SCAN],
    "the fit": _FIT,
    "other measures": _MEASURES,
    "computing": [*DEVICE, _BUDGET],
}
ALL = [option for group in (*JOB.values(), IMAGES) for option in group]


def arguments_for(options: argparse.Namespace, *uses: Use) -> dict[str, Any]:
    return {option.name: option.value(options) for option in ALL if option.use in uses}


def settings(options: argparse.Namespace) -> dict[str, Any]:
    """Return all that shapes the output, defaults included."""
    return {each.name: each.store(each.value(options)) for each in ALL if each.store}


def with_defaults(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the settings of any release. One that did not know an option ran with its default."""
    return settings(argparse.Namespace()) | dict(stored)


def shared_by_cohort(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the settings that only a single scan can have, such as its repair."""
    own = {option.name for option in IMAGES}
    return {name: value for name, value in with_defaults(stored).items() if name not in own}
