"""What a release offered stays, so that programs written against it keep working."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import csi_gpu
from csi_gpu.separation.result import MAPS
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


def test_a_linearization_pickled_by_an_earlier_release_works():
    operator = pickle.loads((RELEASED / "0.3.0.pickle").read_bytes())
    model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
    expected = csi_gpu.linearize(np.ones((2, 4)), model, 5, 4).apply(np.ones((3, 4)))
    close(operator.apply(np.ones((3, 4))), expected, 1e-12)


def test_a_new_map_takes_a_new_format_version():
    """An older release would stumble over it in a format that it believes to know."""
    added_in = {
        1: """concentrations pdff fieldmap r2star residual mask pdff_std r2star_std
            swap_confidence gradient_bound signal""",
        2: """noise_map misfit""",
        3: """double_bonds double_bonds_std interrupted_double_bonds interrupted_double_bonds_std
            chain_length chain_length_std saturated saturated_std monounsaturated
            monounsaturated_std polyunsaturated polyunsaturated_std""",
        4: """pdff_valid r2star_valid""",
    }
    for version, names in added_in.items():
        assert {name for name, info in MAPS.items() if info.since == version} == set(names.split())
