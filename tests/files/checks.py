"""What a loaded phantom, and a refusal, must be like."""

import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from tests.files.writers import AFFINE, ECHOES, TRUTH
from tests.support import close, separate

GE = "GE MEDICAL SYSTEMS"
TYPED = {"echo_times": SIX, "field_strength": 3}


def check(scan, geometry=False):
    close(scan.echoes, ECHOES, 2.5)  # integer pixels
    close(scan.echo_times, SIX, 1e-9)
    assert scan.field_strength == pytest.approx(3)
    result = csi_gpu.separate(scan.echoes, scan.echo_times, scan.field_strength)
    close(result.pdff[TRUTH.mask], separate(ECHOES).pdff[TRUTH.mask], 2e-3)
    if geometry:
        close(scan.affine, AFFINE, 1e-4)
        close(scan.voxel_size, (5, 2, 1.5), 1e-5)
    return scan


def refused(path, message, **options):
    with pytest.raises(ValueError, match=message) as refusal:
        csi_gpu.load(path, **options)
    assert str(path if path.is_dir() else path.parent) in str(refusal.value)
    assert "\n" not in str(refusal.value)
    return str(refusal.value)
