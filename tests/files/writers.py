"""Write one phantom in every format and vendor encoding, as scanners and converters do."""

import itertools
import json
import random

import h5py
import ismrmrd
import nibabel
import numpy as np
import pydicom
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage, generate_uid
from scipy.io import savemat

from benchmarks.scenarios import SIX
from tests.support import small_body

TRUTH, _ECHOES = small_body((4, 20, 24))
ECHOES = 1500 * _ECHOES
MEGAHERTZ, PATIENT = 3 * 42.58, "Doe^Secret"
_ROW, _COLUMN = np.array([0.8, 0.6, 0.0]), np.array([-0.6, 0.8, 0.0])
_ORIGIN, _STEP = np.array([-20.0, -30.0, 10.0]), np.array([0.0, 0.0, 5.0])
AFFINE = np.eye(4)
AFFINE[:3] = np.diag([-1, -1, 1]) @ np.column_stack([1.5 * _ROW, 2 * _COLUMN, _STEP, _ORIGIN])
PARTS = {"M": np.abs, "P": np.angle, "R": np.real, "I": np.imag}
SPELLED = {"M": "MAGNITUDE", "P": "PHASE", "R": "REAL", "I": "IMAGINARY"}


def _dataset(**values):
    dataset = pydicom.Dataset()
    dataset.update(values)
    return dataset


def _encode(vendor, part, values, index):
    """(stored pixels, slope, intercept). Philips' slopes vary from frame to frame."""
    if vendor == "GE MEDICAL SYSTEMS":
        return np.round(values * (1000 if part == "P" else 1)).astype(np.int16), None, None
    if part == "P":
        scale = (
            (1.53455433455433, -3142)
            if vendor == "Philips"
            else (2, -4096)
            if index % 2
            else (None, None)
        )
        stored = (
            (values * 1000 + 3142) / scale[0]
            if vendor == "Philips"
            else values * 2048 / np.pi + 2048
        )
        return np.round(stored).astype(np.uint16) % 4096, *scale
    slope = 0.9 + 0.1 * (index % 3) if vendor == "Philips" else 1
    intercept = 0 if part == "M" else -2048 * slope
    return (
        np.round((values - intercept) / slope).astype(np.uint16),
        round(slope, 6),
        round(intercept, 6),
    )


def _save(path, vendor, series, pixels, kind=MRImageStorage, **values):
    dataset = _dataset(
        SOPClassUID=kind,
        SOPInstanceUID=generate_uid(entropy_srcs=[str(path)]),
        SeriesInstanceUID=f"1.2.3.{series}",
        SeriesNumber=series,
        SeriesDescription=f"gre {PATIENT}",
        PatientName=PATIENT,
        Manufacturer=vendor,
        MagneticFieldStrength=3,
        Rows=pixels.shape[-2],
        Columns=pixels.shape[-1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=int(pixels.dtype == np.int16),
        PixelData=pixels.tobytes(),
    )
    ge_component = values.pop("ge_component", None)
    dataset.update({key: value for key, value in values.items() if value is not None})
    if ge_component is not None:
        dataset.private_block(0x0043, "GEMS_PARM_01", create=True).add_new(0x2F, "SS", ge_component)
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)


def dicom(
    folder,
    vendor="SIEMENS",
    parts="MP",
    enhanced=False,
    series=5,
    keep=lambda part, echo, z: True,
    echoes=ECHOES,
    **tags,
):
    """Returns the files by (part, echo, slice), or by series if they are enhanced."""
    folder.mkdir(parents=True, exist_ok=True)
    keys = [(p, e, z) for p in parts for e in range(6) for z in range(4) if keep(p, e, z)]
    random.Random(0).shuffle(keys)
    files, stacks = {}, {}
    for index, (part, echo, z) in enumerate(keys):
        pixels, slope, intercept = _encode(vendor, part, PARTS[part](echoes[echo, z]), index)
        number = series + (parts.index(part) if vendor == "SIEMENS" else 0)
        position = {"ImagePositionPatient": list(_ORIGIN + z * _STEP)}
        orientation, spacing = (
            {"ImageOrientationPatient": [*_ROW, *_COLUMN]},
            {"PixelSpacing": [2, 1.5]},
        )
        milliseconds = round(1000 * SIX[echo], 6)
        if enhanced:
            frame = _dataset(
                MREchoSequence=[_dataset(EffectiveEchoTime=milliseconds)],
                PlanePositionSequence=[_dataset(**position)],
                MRImageFrameTypeSequence=[
                    _dataset(
                        FrameType=["ORIGINAL", "PRIMARY", "T2_STAR", "NONE"],
                        ComplexImageComponent=SPELLED[part],
                    )
                ],
                PixelValueTransformationSequence=[
                    _dataset(RescaleSlope=slope or 1, RescaleIntercept=intercept or 0)
                ],
            )
            misleading = _dataset(ImageType=["ORIGINAL", "PRIMARY", "M_FFE", "M", "FFE"])
            frame.private_block(0x2005, "Philips MR Imaging DD 005", create=True)
            frame.add_new((0x2005, 0x140F), "SQ", [misleading])
            stacks.setdefault(number, []).append((frame, pixels))
            continue
        is_ge = vendor.startswith("GE")
        files[part, echo, z] = folder / f"IM{series}_{index}"
        _save(
            *(files[part, echo, z], vendor, number, pixels),
            ImageType=["ORIGINAL", "PRIMARY", "OTHER" if is_ge else part],
            ge_component="MPRI".index(part) if is_ge else None,
            EchoTime=milliseconds,
            EchoNumbers=echo + (vendor == "SIEMENS"),
            ImagingFrequency=round(MEGAHERTZ, 6),
            RescaleSlope=slope,
            RescaleIntercept=intercept,
            **position | orientation | spacing | tags,
        )
    for number, stack in stacks.items():
        shared = _dataset(
            PlaneOrientationSequence=[_dataset(**orientation)],
            PixelMeasuresSequence=[_dataset(**spacing)],
            MRImagingModifierSequence=[_dataset(TransmitterFrequency=MEGAHERTZ)],
        )
        files[number] = folder / f"enhanced{number}.dcm"
        _save(
            *(
                files[number],
                vendor,
                number,
                np.stack([pixels for _, pixels in stack]),
                EnhancedMRImageStorage,
            ),
            NumberOfFrames=len(stack),
            SharedFunctionalGroupsSequence=[shared],
            PerFrameFunctionalGroupsSequence=[frame for frame, _ in stack],
            **tags,
        )
    return files


def edit(files, change):
    """`change(dataset, part, echo, slice)` alters each of the classic files."""
    for key, path in files.items():
        dataset = pydicom.dcmread(path)
        change(dataset, *key)
        dataset.save_as(path)
    return next(iter(files.values())).parent


def other_image(path, vendor, series, image_type, echo_time=1.2):
    """A localizer or a derived map."""
    geometry = {
        "ImagePositionPatient": [0, 0, 0],
        "ImageOrientationPatient": [0, 1, 0, 0, 0, 1],
        "PixelSpacing": [1, 1],
    }
    _save(
        path,
        vendor,
        series,
        np.ones((8, 8), np.uint16),
        ImageType=image_type,
        EchoTime=echo_time,
        **geometry,
    )


def volume(path, values, sidecar=None, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(values.T, affine).to_filename(path)
    if sidecar is not None:
        path.with_name(path.name.split(".nii")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def bids(folder, parts=("mag", "phase")):
    for echo in range(6):
        for part in parts:
            sidecar = {"EchoTime": SIX[echo], "MagneticFieldStrength": 3, "PatientName": PATIENT}
            sidecar |= {"Units": "rad"} if part == "phase" else {}
            name = f"sub-01/anat/sub-01_echo-{echo + 1}_part-{part}_MEGRE.nii.gz"
            volume(folder / name, PARTS[part[0].upper()](ECHOES[echo]), sidecar)
    return folder


def dcm2niix(folder, phase=lambda radians: radians * 4096 / np.pi):
    for echo in range(6):
        sidecar, suffix = (
            {"EchoTime": SIX[echo], "ImagingFrequency": MEGAHERTZ},
            f"_e{echo + 1}" * bool(echo),
        )
        volume(folder / f"5_gre{suffix}.nii", np.abs(ECHOES[echo]), sidecar | {"SeriesNumber": 5})
        volume(
            folder / f"6_gre{suffix}_ph.nii",
            phase(np.angle(ECHOES[echo])),
            sidecar | {"SeriesNumber": 6},
        )
    return folder


def ormir(folder):
    sidecar = {"EchoTime": (1000 * SIX).tolist(), "ImagingFrequency": MEGAHERTZ}
    volume(folder / "sub-01_MEGRE.nii.gz", np.abs(ECHOES), sidecar)
    volume(folder / "sub-01_part-phase_MEGRE.nii.gz", np.angle(ECHOES), sidecar)
    return folder


def parrec(
    path, parts="MP", dynamics=1, place=lambda z: f"0 0 0 1 {5 * z - 5.5} 3", turn=1, **more
):
    """Each image has slopes of its own, and a scanner's map lies among them.

    `place` gives a slice's angulation and offcentre, and `turn` its orientation.
    """
    general = {
        "Protocol name": "gre",
        "Acquisition nr": 5,
        "Max. number of echoes": 6,
        "Max. number of slices/locations": 4,
        "Max. number of dynamics": dynamics,
        "Repetition time [ms]": 10,
        "Angulation midslice(ap,fh,rl)[degr]": "0.0 0.0 0.0",
        "Off Centre midslice(ap,fh,rl) [mm]": "1.0 2.0 3.0",
        "Dynamic scan      <0=no 1=yes> ?": 0,
        "Diffusion         <0=no 1=yes> ?": 0,
    }
    lines = ["# CLINICAL TRYOUT             Research image export tool     V4.2"]
    lines += [f".    {key:<35}:   {value}" for key, value in (general | more).items()]
    keys = list(itertools.product(range(dynamics), [*parts, "map"], range(6), range(4)))
    random.Random(0).shuffle(keys)
    with path.with_suffix(".REC").open("wb") as data:
        for index, (dynamic, part, echo, z) in enumerate(keys):
            scale, slope = 0.8 + 0.1 * (index % 3), 1.5 + index % 2
            kind, sequence = ("MRIP".index(part), 2) if part in PARTS else (3, 5)
            values, zero = PARTS.get(part, np.abs)(ECHOES[echo, z]), 2048 * (part in "RI")
            stored, intercept = values * scale + zero, -zero * slope
            if part == "P":
                slope, intercept, stored = 1.53455, -3142, (1000 * values + 3142) / 1.53455
            data.write(np.round(stored).astype("<u2").tobytes())
            lines.append(
                f"{z + 1} {echo + 1} {dynamic + 1} 1 {kind} {sequence} {index} 16 100 24 20 "
                f"{intercept} {slope} {scale} 0 0 {place(z)} 5 0 0 {turn} 0 2 1.5 2 "
                f"{1000 * SIX[echo]:.2f} 0 0 0 1 4 0 0 0 0 0 1 1 7 0 0 0 0 1"
            )
    path.with_suffix(".PAR").write_text("\r\n".join(lines))
    return path.with_suffix(".PAR")


XML = (
    '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions>'
    f"<H1resonanceFrequency_Hz>{1e6 * MEGAHERTZ:.0f}</H1resonanceFrequency_Hz>"
    "</experimentalConditions><sequenceParameters><TR>10</TR>"
    f"{''.join(f'<TE>{1000 * time}</TE>' for time in SIX)}</sequenceParameters></ismrmrdHeader>"
)


def mrd_images(parts="C", slab=4, affine=AFFINE, echoes=ECHOES, **header):
    """Through the format's own library, out of order."""
    lps, images = (np.diag([-1, -1, 1, 1]) @ affine)[:3], []
    sizes = np.linalg.norm(lps[:, :3], axis=0)
    for part, echo, z in itertools.product(parts, (3, 0, 5, 1, 2, 4), (2, 0, 3, 1)):
        if z % slab == 0:
            own = {
                "contrast": echo,
                "slice": z // slab,
                "image_type": "MPRIC".index(part) + 1,
                "field_of_view": tuple(sizes * (24, 20, slab)),
                "position": tuple(lps @ (11.5, 9.5, z + (slab - 1) / 2, 1)),
            }
            for axis, name in enumerate(("read_dir", "phase_dir", "slice_dir")):
                own[name] = tuple(lps[:, axis] / sizes[axis])
            values = PARTS.get(part, np.array)(echoes[echo, z : z + slab])
            images.append(ismrmrd.Image.from_array(values[None], transpose=False, **own | header))
    return images


def mrd(path, images, xml=XML, group="dataset"):
    with ismrmrd.Dataset(str(path), group) as dataset:
        if xml:
            dataset.write_xml_header(xml)
        for image in images:
            name = f"image_{image.image_series_index}_{image.image_type}_{image.data.dtype}"
            dataset.append_image(name, image)
    return path


def im_data_params(flag=1, images=ECHOES[:, None]):
    return {
        "TE": SIX,
        "images": (images if flag > 0 else images.conj()).T,
        "PrecessionIsClockwise": flag,
        "FieldStrength": 3.0,
    }


def matlab(path, variables):
    savemat(path, variables, do_compression=True)
    return path


def matlab73(path, variables):
    def write(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, item in value.items():
                write(inner, key, item)
            return
        value = np.ascontiguousarray(np.atleast_2d(value).T)
        group[name] = (
            value.view([("real", "f4"), ("imag", "f4")]) if np.iscomplexobj(value) else value
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def bmrr(path):
    with h5py.File(path, "w") as file:
        file["multiecho"] = ECHOES[:, None].T
        file.attrs.update(TE_s=SIX, fieldStrength_T=3.0)
    return path


def cfl(base, array):
    base.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(base.with_suffix(".cfl"))
    return base.with_suffix(".cfl")


def npz(path, echoes=ECHOES):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, echoes=echoes, echo_times=SIX, field_strength=3.0)
    return path
