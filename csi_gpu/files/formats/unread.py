"""Formats that are recognised but not read, each with a way to convert it."""

import re
from collections.abc import Iterable
from pathlib import Path

from csi_gpu.files.scan import FileError

_RAW = "Reconstruct it first, for example with BART or Gadgetron"
_TO_NIFTI = "Convert it to NIfTI with {}"
MRD_2 = ("MRD version 2", "Export its images as version 1 (ISMRMRD in HDF5), DICOM or NIfTI")
# The name of the file or the start of its content, the format, and the way out.
_FORMATS = (
    (
        rb"\s*# Created by Octave|Octave-1",
        "in Octave's own format",
        "Save it again with `save -v7`",
    ),
    (rb'yardl|\s*\{\s*"yardl"', *MRD_2),
    (
        rb"(?s)(\x03\x00.{4}<(\?xml|ismrmrdHeader)|\xfe\x03\x01\x00)",
        "an ISMRMRD stream",
        "Convert it with ismrmrd_stream_to_hdf5, or pass its images to from_mrd",
    ),
    (r".*\.dat", "Siemens raw data (twix)", _RAW),
    (r"p\d+.*\.7", "a GE P-file of raw data", _RAW),
    (r".*\.(data|list|lab|sin|raw)", "Philips raw data", _RAW),
    (r".*\.rec", "Philips XML/REC, or a REC without its PAR", "Export it as PAR/REC or DICOM"),
    (r"2dseq|visu_pars|acqp|.*\.pvdatasets", "Bruker ParaVision", _TO_NIFTI.format("brkraw")),
    (r".*\.fdf|procpar", "Varian FDF", _TO_NIFTI.format("MRIcroGL")),
    (r".*\.(nrrd|nhdr)", "NRRD", _TO_NIFTI.format("SimpleITK or 3D Slicer")),
    (r".*\.mh[ad]", "MetaImage", _TO_NIFTI.format("SimpleITK or 3D Slicer")),
    (r".*\.mnc(\.gz)?", "MINC", _TO_NIFTI.format("nib-convert")),
    (r".*\.mg[hz]", "FreeSurfer MGH", _TO_NIFTI.format("nib-convert")),
    (r".*\.(head|brik(\.gz)?)", "AFNI", _TO_NIFTI.format("3dAFNItoNIFTI")),
    (r".*\.mi[fh](\.gz)?", "MRtrix", _TO_NIFTI.format("mrconvert")),
    (r".*\.(pt|pth|pkl|pickle)", "a Python pickle", "Save it with numpy.savez"),
    (r".*\.(tar|tgz|gz|bz2|xz|7z|rar)", "an archive other than a zip", "Unpack it first"),
    (r".*\.(png|jpe?g|tiff?|bmp)", "a picture", "Export the scan as DICOM"),
)


def refuse_unread(files: Iterable[Path]) -> None:
    for file in files:
        with file.open("rb") as opened:
            start = opened.read(64)
        for pattern, name, remedy in _FORMATS:
            if (
                re.match(pattern, start)
                if isinstance(pattern, bytes)
                else re.fullmatch(pattern, file.name.lower())
            ):
                raise FileError(file, f"it is {name}, which csi_gpu does not read", remedy)
