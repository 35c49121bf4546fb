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
OPTIONAL = (
    *("IssuerOfPatientID", "StudyDescription", "StudyInstanceUID", "FrameOfReferenceUID"),
    *("BodyPartExamined", "Laterality"),
)


def read_study(file: File, request: Request) -> dict[str, str]:
    """Several values are joined by backslashes, as in the file."""
    with forks.postponed():
        from pydicom.multival import MultiValue

        from csi_gpu.files.formats.dicom_files import parse

    with reading(file):
        header = parse(file, request).dataset
        values = {word: header.get(word) for word in (*REQUIRED, *OPTIONAL, "SeriesNumber")}
        groups = header.get("SharedFunctionalGroupsSequence", [])[:1]
        groups += header.get("PerFrameFunctionalGroupsSequence", [])[:1]
        anatomy = (item for group in groups for item in group.get("FrameAnatomySequence", []))
        sides = [header.get("ImageLaterality"), *(item.get("FrameLaterality") for item in anatomy)]
        values["Laterality"] = values["Laterality"] or next(
            (x for x in sides if x in ("L", "R")), ""
        )
        return {
            word: "\\".join(map(str, value)) if isinstance(value, MultiValue) else str(value)
            for word, value in values.items()
            if value
        }
