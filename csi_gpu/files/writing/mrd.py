"""Maps as ISMRMRD (MRD) images, in the source's place and with its slabs."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu import forks
from csi_gpu.files.assembly.stacking import LPS_TO_RAS
from csi_gpu.files.writing.derived import Series, comment_on, derive_series
from csi_gpu.files.writing.result_formats import Arrays, Sidecar, affine_of
from csi_gpu.model.species import HZ_PER_PPM_AND_TESLA

MRD = "result.mrd"
_LAST_SERIES = 60_000  # leaves room in 16 bits


def write_mrd(
    folder: Path, arrays: Arrays, sidecar: Sidecar, study: Mapping[str, str] | None
) -> None:
    with forks.postponed():
        import ismrmrd

    content = io.BytesIO()  # HDF5 itself crashes the process when it meets a full disk
    with ismrmrd.Dataset(content) as dataset:
        for image in mrd_images(arrays, sidecar, study or {}):
            dataset.append_image(f"image_{image.image_series_index}", image)
        dataset.write_xml_header(_xml(sidecar))
    (folder / MRD).write_bytes(content.getbuffer())


def mrd_images(arrays: Arrays, sidecar: Sidecar, study: Mapping[str, str]) -> Iterator[Any]:
    """Their series follow the source's. A source that was no MRD gets single slices."""
    with forks.postponed():
        import ismrmrd

    affine = (LPS_TO_RAS @ affine_of(sidecar))[:3]
    slab = int(study.get("slab", 1))
    spacing = np.linalg.norm(affine[:, :3], axis=0)
    directions = list(map(tuple, (affine[:, :3] / spacing).T.tolist()))
    first = min(int(study.get("last_series", 0)), _LAST_SERIES) + 1
    table = study.get("patient_table_position", "0\\0\\0").split("\\")
    for number, series in enumerate(derive_series(arrays, sidecar, "MRD"), first):
        attributes = _attributes(series, directions) | {"ImageComments": comment_on(sidecar)}
        is_signed = series.values.min() < 0
        for index, start in enumerate(range(0, len(series.values), slab)):
            values = series.values[start : start + slab].astype(np.float32)
            sizes = np.array(values.shape[::-1])
            image = ismrmrd.Image.from_array(
                values[None],
                transpose=False,
                image_type=ismrmrd.IMTYPE_REAL if is_signed else ismrmrd.IMTYPE_MAGNITUDE,
                image_series_index=number,
                image_index=index + 1,
                slice=index,
                field_of_view=tuple(sizes * spacing),
                position=tuple(affine @ [*((sizes - 1) / 2 + [0, 0, start]), 1]),
                **dict(zip(("read_dir", "phase_dir", "slice_dir"), directions, strict=True)),
                patient_table_position=tuple(map(float, table)),
                measurement_uid=int(study.get("measurement_uid", 0)),
                acquisition_time_stamp=int(study.get("acquisition_time_stamp", 0)),
            )
            image.meta = attributes
            yield image


def _attributes(series: Series, directions: list[tuple[float, ...]]) -> dict[str, Any]:
    low, high = series.window
    return {
        "DataRole": "Quantitative",
        "ImageType": ["DERIVED", "SECONDARY", series.quantity.image_type],
        "SeriesDescription": series.description,
        "Units": series.quantity.unit,
        "WindowCenter": f"{(low + high) / 2:.6g}",
        "WindowWidth": f"{high - low or 1:.6g}",
        "ImageRowDir": list(map(str, directions[0])),
        "ImageColumnDir": list(map(str, directions[1])),
    }


def _xml(sidecar: Sidecar) -> str:
    """Return the least that the schema asks for, and the echo times."""
    with forks.postponed():
        from ismrmrd import xsd

    result = sidecar["result"]
    z, y, x = [1, *sidecar["shape"]][-3:]
    view = np.linalg.norm(affine_of(sidecar)[:3, :3], axis=0) * [x, y, z]
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=x, y=y, z=z),
        fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", view.tolist(), strict=True))),
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(),
        trajectory=xsd.trajectoryType.OTHER,
    )
    hertz = round(1e6 * HZ_PER_PPM_AND_TESLA * (result["field_strength"] or 0))
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=hertz),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(TE=[1000 * t for t in result["echo_times"]]),
    )
    return str(xsd.ToXML(header))
