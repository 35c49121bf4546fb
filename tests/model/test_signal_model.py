import pickle

import numpy as np
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from csi_gpu import SignalModel, Species, phantoms
from tests.support import MODEL, close, signal


def test_fat_turns_at_a_negative_frequency():
    model = SignalModel([0.001, 0.002], 3.0, ("water", "fat_one_peak"))
    close(model.matrix[:, 0], 1)
    close(model.matrix[:, 1], np.exp(-2j * np.pi * 3.4 * 42.58 * 3 * model.echo_times), 1e-12)


def test_peanut_oil_has_ten_peaks_led_by_methylene():
    oil = Species.preset("Peanut oil")
    assert len(oil.weights) == 10
    assert oil.is_fat
    assert sum(oil.weights) == pytest.approx(1)
    assert oil.shifts_ppm[np.argmax(oil.weights)] == pytest.approx(-3.4)


def test_room_temperature_moves_all_but_water():
    assert Species.preset("silicone").at_temperature(23).shifts_ppm == pytest.approx([-5.04])
    assert Species.preset("water").at_temperature(23).shifts_ppm == (0,)


def test_weights_are_normalised_unless_only_rounded():
    assert Species("x", [0, 1], [1, 3]).weights == (0.25, 0.75)
    assert sum(Species.preset("fat").weights) == pytest.approx(0.999)


@pytest.mark.parametrize(
    "container", [list, tuple, iter, lambda t: t[None], lambda t: t.reshape(-1, 1, 1)]
)
def test_echo_times_come_in_any_container(container):
    assert SignalModel(container(SIX), 3) == MODEL


def test_echo_times_come_from_any_device(on):
    close(SignalModel(on(SIX.astype(np.float32)), 3).echo_times, SIX, 1e-9)


def test_the_model_is_frozen_picklable_and_leaves_its_arguments_alone():
    times = SIX.copy()
    model = SignalModel(times, 3)
    times[0] = 0
    assert pickle.loads(pickle.dumps(model)) == MODEL
    with pytest.raises(AttributeError):
        model.names = ()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SIX * 1000, 3), "milliseconds; pass seconds"),
        ((SIX, 127.7), "MHz"),
        ((SIX, -3), "positive"),
        ((SIX, "3T"), "real numbers"),
        (([0.001, 0.002, 0.002], 3), "repeat 0.002"),
        (([0.001, np.nan], 3), "finite"),
        ((SIX, 3, ("water", "lard")), "no species named 'lard'; choose from water"),
        ((SIX, 3, ("water", "water")), "repeat a name"),
        ((SIX, 3, ()), "must list"),
    ],
)
def test_bad_protocols_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SignalModel(*arguments)


def test_a_matrix_must_match_its_times():
    with pytest.raises(ValueError, match="one row for each echo"):
        SignalModel.from_matrix(SIX, MODEL.matrix.T)


@pytest.mark.parametrize("make", [phantoms.vials, phantoms.body, phantoms.limbs])
@pytest.mark.parametrize("shape", [(40, 48), (5, 40, 48)])
def test_phantoms_obey_their_truth(make, shape):
    truth = make(shape, field_span=250)
    echoes = truth.echoes(MODEL, dtype=np.complex128)
    close(
        np.abs(echoes),
        np.abs(signal(MODEL, truth.concentrations, truth.fieldmap, truth.r2star)),
        1e-12,
    )
    assert np.ptp(truth.fieldmap[truth.mask]) == pytest.approx(250)
    assert (truth.echoes(MODEL, snr=20) - echoes).real.std() == pytest.approx(0.05, rel=0.03)


def test_the_public_names_exist():
    for module in (csi_gpu, csi_gpu.analysis, csi_gpu.phantoms):
        assert all(getattr(module, name) is not None for name in module.__all__)
