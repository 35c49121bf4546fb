"""Any orientation, order of slices and scaling loads to the same echoes at the same places."""

import ismrmrd
import nibabel
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files import writers
from tests.files.checks import TYPED
from tests.files.writers import ECHOES
from tests.support import close

angles = st.tuples(*[st.integers(-180, 180)] * 3)
offsets = st.tuples(*[st.integers(-200, 200)] * 3)
seeds = st.integers(0, 1000)


@st.composite
def affines(draw):
    """Also mirrored ones, whose slices run against their normal."""
    affine, way = np.eye(4), draw(st.sampled_from([1, -1]))
    turn = Rotation.from_euler("xyz", draw(angles), degrees=True).as_matrix()
    affine[:3] = np.c_[turn * (1.5, 2, 5 * way), draw(offsets)]
    return affine


def lies_at(scan, affine):
    """Each voxel that was read has the value that was written at its place."""
    indices = np.indices(scan.echoes.shape[:0:-1]).reshape(3, -1)
    written = nibabel.affines.apply_affine(np.linalg.inv(affine) @ scan.affine, indices.T).T
    close(written, written.round(), 0.01)
    x, y, z = written.round().astype(int)
    assert (scan.echoes.shape, written.min() > -0.5) == (ECHOES.shape, True)
    close(scan.echoes[(slice(None), *indices[::-1])], ECHOES[:, z, y, x], 2.5)


@given(affines(), st.sampled_from(["C", "MP", "RI"]), st.sampled_from([1, 2, 4]), seeds)
def test_mrd(tmp_path_factory, affine, parts, slab, seed):
    random, images = np.random.default_rng(seed), []
    for old in writers.mrd_images(parts, slab, affine):
        values, slope, meta = old.data, random.uniform(0.5, 2), {}
        if parts == "C":
            stored = values / np.float32(slope)
        else:
            meta["RescaleIntercept"], slope = values.min(), slope * np.ptp(values) / 30_000
            stored = np.round((values - values.min()) / slope).astype(np.uint16)
        if seed % 2:  # turned since it was acquired
            meta |= {"ImageRowDir": list(old.read_dir), "ImageColumnDir": list(old.phase_dir)}
            old.read_dir, old.phase_dir = tuple(-np.array(old.phase_dir)), tuple(old.read_dir)
        names = ["contrast", "image_type", "field_of_view", "position"]
        names += ["read_dir", "phase_dir", "slice_dir"]
        header = {name: getattr(old, name) for name in names}
        images.append(ismrmrd.Image.from_array(stored, transpose=False, **header))
        images[-1].meta = meta | {"RescaleSlope": slope}
    shuffled = [images[i] for i in random.permutation(len(images))]
    lies_at(csi_gpu.load(writers.mrd(tmp_path_factory.mktemp("mrd") / "a.h5", shuffled)), affine)


@given(angles, offsets, st.sampled_from([1, 2, 3]), st.booleans(), st.sampled_from(["MP", "RI"]))
def test_par_rec(tmp_path_factory, angle, centre, turn, is_descending, parts):
    """NiBabel places an ordinary stack, whose slices then get those places one by one."""
    path, text = tmp_path_factory.mktemp("par") / "a", lambda x: " ".join(map(str, x))
    general = {
        "Angulation midslice(ap,fh,rl)[degr]": text(angle),
        "Off Centre midslice(ap,fh,rl) [mm]": text(centre),
    }
    with writers.parrec(path, "M", turn=turn, **general).open() as file:
        info, lines = nibabel.parrec.parse_PAR_header(file)
    affine = nibabel.parrec.PARRECHeader(info, lines, permit_truncated=True).get_affine()
    affine = affine @ np.diag([1, 1, -1 if is_descending else 1, 1])

    def place(z):
        right, anterior, superior, _ = (affine @ [11.5, 9.5, z, 1]).round(3)
        return f"{text(angle)} {-anterior} {superior} {-right}"

    path = writers.parrec(path, parts, place=place, turn=turn)
    lies_at(csi_gpu.load(path, field_strength=3), affine)


@given(affines(), st.sampled_from([("SIEMENS", "MP"), ("Philips", "MP"), ("Philips", "RI")]))
def test_dicom(tmp_path_factory, affine, kind):
    folder, lps = tmp_path_factory.mktemp("dicom"), (np.diag([-1, -1, 1, 1]) @ affine)[:3]

    def place(dataset, part, echo, z):
        dataset.ImagePositionPatient = (lps @ [0, 0, z, 1]).round(5).tolist()
        dataset.ImageOrientationPatient = (lps[:, :2] / [1.5, 2]).T.ravel().round(7).tolist()

    lies_at(csi_gpu.load(writers.edit(writers.dicom(folder, *kind), place)), affine)


@given(affines(), st.booleans())
def test_nifti(tmp_path_factory, affine, is_qform):
    folder = tmp_path_factory.mktemp("nifti")
    for part, values in (("mag", np.abs(ECHOES)), ("phase", np.angle(ECHOES))):
        for echo in range(len(SIX)):
            image = nibabel.Nifti1Image(values[echo].T, None, dtype=np.int16)  # scaled by NiBabel
            (image.set_qform if is_qform else image.set_sform)(affine, "scanner")
            image.to_filename(folder / f"echo-{echo + 1}_part-{part}.nii")
    lies_at(csi_gpu.load(folder, **TYPED), affine)
