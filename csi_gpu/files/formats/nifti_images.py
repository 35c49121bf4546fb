"""Make the stored images of one NIfTI file."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from csi_gpu.files.assembly.contrast import SPIN_ECHO, find_traits
from csi_gpu.files.assembly.images import (
    Grid,
    Origin,
    StoredImage,
    seconds_of,
    vendor_of,
    version_of,
)
from csi_gpu.files.common.progress import once
from csi_gpu.files.common.request import Acquisition, Request
from csi_gpu.files.formats.nifti_files import (
    NiftiFile,
    list_tokens,
)
from csi_gpu.files.formats.nifti_volumes import (
    Clues,
    axes_of,
    find_cartesian_parts,
    open_volume,
    read_values,
)
from csi_gpu.files.formats.sidecars import Sidecar
from csi_gpu.files.scan import FileError


def list_images(file: NiftiFile, clues: Clues, request: Request) -> list[StoredImage]:
    path = file.path
    sidecar = file.sidecar
    volume, affine = open_volume(path, request)
    if not 2 <= len(volume.shape) <= 5 or volume.get_data_dtype().kind not in "iufc":
        raise FileError(
            path,
            f"it has the shape {volume.shape} and the type {volume.get_data_dtype()}",
            "Store numbers as (x, y, z, echo, coil)",
        )
    sizes = (*volume.shape, 1, 1, 1)[:5]
    parts = find_cartesian_parts(path, volume) if clues.is_one_echo and sizes[3] > 2 else None
    if parts:
        sizes = (*sizes[:3], 1, 1)
    echo_axis, coil_axis = (3, 4) if parts else axes_of(path, volume, clues, request)
    dtype = volume.get_data_dtype()
    count = sizes[echo_axis]
    shape = sizes[2::-1]
    precision = (
        dtype.newbyteorder("=") if dtype.kind == "c" or dtype.name == "float64" else np.float32
    )
    component = "complex" if parts or dtype.kind == "c" else file.component or "magnitude"
    gain = 1.0 if component == "phase" else _philips_gain(sidecar)

    def read() -> np.ndarray:
        values = read_values(path, volume, precision)
        if parts:
            values = values[..., parts[0]] + 1j * values[..., parts[1]]
        values = values.reshape(sizes).transpose(echo_axis, coil_axis, 2, 1, 0)
        return values if gain == 1 and component != "complex" else values * gain

    data = once(read) if count > 1 else read
    times, in_milliseconds = _echo_times(file, count, request)
    repetition = sidecar.optional("RepetitionTimeExcitation") or sidecar.optional("RepetitionTime")
    acquisition = Acquisition(
        megahertz=sidecar.number("ImagingFrequency"),
        tesla=sidecar.number("MagneticFieldStrength"),
        repetition_time=repetition and repetition / (1000 if in_milliseconds else 1),
        flip_angle=sidecar.optional("FlipAngle"),
        traits=_find_traits(file),
    )
    return [
        StoredImage(
            format="NIfTI",
            paths=[path],
            series=file.series if request.phase is None else "pair",
            version=version_of(list_tokens(sidecar)),
            number=file.number,
            label=file.name.stem + (file.name.clash if file.number is None else ""),
            origin=_origin(file, is_named=request.phase is not None),
            acquisition=acquisition,
            vendor=vendor_of(sidecar.text("Manufacturer")),
            component=component,
            echo_time=times[index],
            echo_number=index + 1 if count > 1 else file.echo,
            phase_scale="radians" if sidecar.text("Units").lower().startswith("rad") else None,
            grid=functools.partial(Grid, shape, affine),
            read=functools.partial(_echo, data, index),
            coils=sizes[coil_axis],
        )
        for index in range(count)
    ]


def _find_traits(file: NiftiFile) -> frozenset[str]:
    """BIDS and ORMIR-MIDS end the name of a multi-echo spin echo in MESE."""
    traits = find_traits(file.sidecar.value)
    is_named = "spin echo" in file.sidecar.text("PulseSequenceType").lower()
    return traits | {SPIN_ECHO} if is_named or file.name.stem.endswith("_mese") else traits


def _echo(data: Callable[[], np.ndarray], index: int) -> np.ndarray:
    return data()[index]


def _echo_times(
    file: NiftiFile, count: int, request: Request
) -> tuple[Sequence[float | None], bool]:
    """Return them in seconds, and whether the sidecar has milliseconds, as ORMIR-MIDS's do."""
    times = file.times
    in_milliseconds = (
        isinstance(file.sidecar.value("EchoTime"), list) and max(times, default=0) >= 0.5
    )
    if not times or (len(times) != count and request.echo_times is not None):
        return [None] * count, in_milliseconds
    if len(times) != count:
        cause = f"its sidecar gives {len(times)} echo times for {count} volumes"
        raise FileError(file.path, cause, "Correct EchoTime, or pass echo_times (--echo-times-ms)")
    return [time / 1000 if in_milliseconds else time for time in times], in_milliseconds


def _philips_gain(sidecar: Sidecar) -> float:
    """Displayed values have a gain of their own in each image."""
    rescale_slope = sidecar.optional("PhilipsRescaleSlope")
    scale_slope = sidecar.optional("PhilipsScaleSlope")
    is_as_displayed = sidecar.optional("UsePhilipsFloatNotDisplayScaling") == 0
    if rescale_slope and scale_slope and is_as_displayed:
        return 1 / (rescale_slope * scale_slope)
    return 1.0


def _origin(file: NiftiFile, is_named: bool) -> Origin:
    sidecar = file.sidecar
    entities = re.findall(r"(?:^|_)(sub|ses)-([a-z\d]+)", file.name.stem)
    subject = (
        dict(entities).get("sub")
        or f"{sidecar.text('PatientID')} {sidecar.text('PatientName')}".strip()
    )
    study = sidecar.text("StudyInstanceUID")
    return Origin(
        subject=subject or None,
        study=study or dict(entities).get("ses"),
        folder="named" if is_named else None if study else file.place,
        protocol=None if is_named else sidecar.text("ProtocolName") or None,
        start=seconds_of(sidecar.text("AcquisitionTime")) or None,
    )
