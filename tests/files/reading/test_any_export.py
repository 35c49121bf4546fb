"""However a known phantom is exported, it loads to the same echoes or is refused."""

import itertools
import random

import numpy as np
from hypothesis import Phase, event, given, settings
from hypothesis import strategies as st

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import GE
from tests.files.writers import ECHOES
from tests.support import close

WORDS = [
    "gre",
    "phase",
    "mag",
    "real",
    "e2",
    "ph",
    "echo-3",
    "é 肝",
    "7",
    "part",
    "pdff",
    "imag",
    "te1",
]
STRANGER = ECHOES[..., ::-1] * np.exp(0.5j * np.arange(6))[:, None, None, None]
names = st.lists(st.sampled_from(WORDS), min_size=1, max_size=3).map("_".join)
# The half of another scan: which part, its series, and what else tells it apart.
strangers = st.tuples(
    st.sampled_from("MP"),
    st.sampled_from([3, 4, 7, 8]),
    st.sampled_from(
        [
            {"PatientID": "2"},
            {"StudyInstanceUID": "1.2.9"},
            {"ProtocolName": "x"},
            {"AcquisitionTime": "110000"},
        ]
    ),
)
OWN = {"PatientID": "1", "StudyInstanceUID": "1.2.8", "AcquisitionTime": "101500"}


def as_dicom(folder, parts, series, echoes, tags, vendor):
    return list(writers.dicom(folder, vendor, parts, series=series, echoes=echoes, **tags).values())


def as_nifti(folder, parts, series, echoes, tags, vendor):
    suffixes = {"M": "", "P": "_ph", "R": "_real", "I": "_imaginary"}
    for part, echo in itertools.product(parts, range(6)):
        number = series + parts.index(part) * (vendor == "SIEMENS")
        sidecar = {
            "EchoTime": SIX[echo],
            "ImagingFrequency": writers.MEGAHERTZ,
            "SeriesNumber": number,
        }
        sidecar |= {"ImageType": ["ORIGINAL", "PRIMARY", "OTHER" if vendor == GE else part]}
        name = f"{number}_{tags['ProtocolName']}" + f"_e{echo + 1}" * bool(echo) + suffixes[part]
        writers.volume(folder / f"{name}.nii", writers.PARTS[part](echoes[echo]), sidecar | tags)
    return sorted(folder.glob("*.nii"))


@settings(max_examples=25, phases=[Phase.generate])  # shrinking would write files for minutes
@given(
    write=st.sampled_from([as_dicom, as_nifti]),
    vendor=st.sampled_from(["SIEMENS", "Philips", GE]),
    parts=st.sampled_from(["MP", "MP", "RI", "MPRI", "M", "P"]),
    protocol=names,
    folders=st.lists(names, max_size=2),
    stranger=st.none() | strangers,
    loses_a_file=st.sampled_from([False, False, False, True]),
    seed=st.integers(0, 99),
)
def test_any_export(
    tmp_path_factory, write, vendor, parts, protocol, folders, stranger, loses_a_file, seed
):
    root, chance = tmp_path_factory.mktemp("export"), random.Random(seed)
    folder, tags = root.joinpath(*folders), OWN | {"ProtocolName": protocol}
    files = write(folder, parts, 5, ECHOES, tags, vendor)
    if loses_a_file:
        files.pop(chance.randrange(len(files))).unlink()
    if stranger:
        part, series, difference = stranger
        files += write(
            folder,
            part,
            series + 10 * (series > 6 and len(parts) > 2),
            STRANGER,
            tags | difference,
            vendor,
        )
    for file in files if write is as_dicom else ():
        target = root / chance.choice(WORDS[:3]) / f"{chance.choice(WORDS)}{chance.random()}"
        target.parent.mkdir(exist_ok=True)
        file.rename(target)
    (root / "notes.txt").write_text("hello")
    writers.volume(root / "mask.nii.gz", np.ones((3, 3, 3)))
    writers.other_image(root / "scout", vendor, 1, ["ORIGINAL", "PRIMARY", "M"])
    np.save(root / "labels.npy", np.ones((3, 3, 3)))
    is_whole = (
        len(parts) > 1 and not loses_a_file and (vendor, parts, write) != (GE, "MP", as_dicom)
    )
    try:
        scan = csi_gpu.load(root)
    except ValueError as refusal:
        event("refused")
        if is_whole:
            raise AssertionError("a whole scan was refused") from refusal
    else:
        close(scan.echoes, ECHOES, 2.5)
        close(scan.echo_times, SIX, 1e-9)
