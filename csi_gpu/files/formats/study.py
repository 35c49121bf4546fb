"""What derived DICOM series inherit, so that a viewer shows them beside their source."""

from csi_gpu import forks
from csi_gpu.files.common.folders import File
from csi_gpu.files.common.request import Request
from csi_gpu.files.scan import reading

# DICOM wants these present, even if empty.
REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    "PositionReferenceIndicator",
)
OPTIONAL = ("IssuerOfPatientID", "StudyDescription", "StudyInstanceUID", "FrameOfReferenceUID")


def read_study(file: File, request: Request) -> dict[str, str]:
    with forks.postponed():
        from csi_gpu.files.formats.dicom_frames import read_dataset

    keywords = [*REQUIRED, *OPTIONAL, "SeriesNumber"]
    with reading(file):
        header = read_dataset(file, request)
        return {word: str(header.get(word)) for word in keywords if header.get(word)}
