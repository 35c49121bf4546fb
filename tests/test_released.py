"""What a release offered stays, so that programs written against it keep working."""

import pickle
from pathlib import Path

import pytest

import csi_gpu
from tests.support import close
from tests.surface import promises

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("listing", sorted(RELEASED.glob("*.txt")), ids=lambda path: path.stem)
def test_released_names_arguments_and_flags_remain(listing):
    kept = set(promises())
    assert [line for line in listing.read_text().splitlines() if line not in kept] == []


def test_objects_pickled_by_the_first_release_open():
    result, scan, model, hessian, *others = pickle.loads((RELEASED / "0.1.0.pickle").read_bytes())
    assert model == csi_gpu.SignalModel(scan.echo_times, scan.field_strength)
    close(result.pdff, 0.2, 1e-4)
    close(csi_gpu.residual_hessian(scan.echoes, model, 20, 30).mixed, hessian.mixed, rtol=1e-4)
    assert all(repr(x).startswith(type(x).__name__) for x in (result, *others))
