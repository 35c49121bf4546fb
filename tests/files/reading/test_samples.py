"""Real exports, against each other and against other people's tools."""

import os
import shutil
import subprocess

import nibabel
import numpy as np
import pytest

import csi_gpu
from tests.support import close


def tool(name):
    if not shutil.which(name):
        (pytest.fail if os.environ.get("CSI_GPU_REQUIRE_TOOLS") else pytest.skip)(
            f"{name} is not installed"
        )
    return name


def in_world(values, affine):
    """(z, y, x) values turned to the orientation nearest RAS."""
    image = nibabel.as_closest_canonical(nibabel.Nifti1Image(values.T, affine))
    return np.asarray(image.dataobj), image.affine


@pytest.mark.parametrize(
    ("name", "milliseconds", "slices"),
    [
        ("dicom/siemens_sphere", 2.5 + 3 * np.arange(6), 3),
        ("dicom/ge_legs", [3.9, 6.3], 6),
        ("dicom/philips_classic", [2.3, 4.6], 53),
        ("dicom/philips_enhanced", [2.3, 4.6], 53),
    ],
)
def test_dicom_agrees_with_dcm2niix(data, tmp_path, name, milliseconds, slices):
    scan = csi_gpu.load(data / name)
    close(scan.echo_times * 1000, milliseconds, 1e-9)
    assert scan.echoes.shape[1] == slices
    subprocess.run(
        [tool("dcm2niix"), "-o", tmp_path, "-f", "%s", data / name], check=True, capture_output=True
    )
    for echo, ours in enumerate(scan.echoes, start=1):

        def theirs(suffix, echo=echo, ours=ours):
            image = nibabel.as_closest_canonical(
                nibabel.load(next(tmp_path.glob(f"*_e{echo}{suffix}.nii")))
            )
            close(image.affine, in_world(ours, scan.affine)[1], 0.01)
            return image.get_fdata()

        if name.endswith("ge_legs"):
            expected = theirs("_real") + 1j * theirs("_imaginary")
        else:
            phase = (theirs("_ph") - 2048) * np.pi / 2048 if "siemens" in name else theirs("_ph")
            expected = theirs("") * np.exp(1j * phase)
        close(in_world(ours, scan.affine)[0], expected, 1e-3 * np.abs(expected).max())
    converted = csi_gpu.load(tmp_path)
    close(
        in_world(converted.echoes, converted.affine)[0],
        in_world(scan.echoes, scan.affine)[0],
        1e-3 * np.abs(scan.echoes).max(),
    )


def test_the_three_philips_forms_agree(data):
    scans = [
        csi_gpu.load(data / name)
        for name in ("dicom/philips_classic", "dicom/philips_enhanced", "nifti/philips")
    ]
    (reference, affine), *others = (in_world(scan.echoes, scan.affine) for scan in scans)
    for values, other_affine in others:
        close(values, reference, 1e-3 * np.abs(reference).max())
        close(other_affine, affine, 0.01)


def test_the_field_comes_from_the_frequency_and_the_sphere_has_no_fat(data):
    scan = csi_gpu.load(data / "dicom/siemens_sphere")
    assert scan.field_strength == pytest.approx(123.259 / 42.58)
    result = csi_gpu.separate(
        scan.echoes, scan.echo_times, scan.field_strength, voxel_size=scan.voxel_size
    )
    inside = np.abs(scan.echoes[0]) > 0.4 * np.abs(scan.echoes[0]).max()
    assert abs(np.median(result.pdff[inside])) < 0.02


def test_a_phase_difference_is_refused(data):
    with pytest.raises(ValueError, match="phase difference"):
        csi_gpu.load(data / "dicom/siemens_phase_difference")


def test_a_file_written_by_bart(tmp_path):
    def bart(*arguments):
        subprocess.run([tool("bart"), *arguments], cwd=tmp_path, check=True, capture_output=True)

    bart("phantom", "-x", "16", "-s", "2", "one")
    bart("scale", "0+2i", "one", "two")
    bart("join", "5", "one", "two", "one", "scan")
    bart("vec", "1.5", "2.5", "3.5", "te")
    scan = csi_gpu.load(tmp_path / "scan.cfl", field_strength=3)
    assert (scan.echoes.shape, scan.coil_axis) == ((3, 2, 1, 16, 16), 1)
    close(scan.echo_times, [1.5e-3, 2.5e-3, 3.5e-3], 1e-9)
    close(scan.echoes[1], 2j * scan.echoes[0], rtol=1e-6)
