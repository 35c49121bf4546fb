"""Errors that differ from echo to echo, against simulated truth."""

import numpy as np
import pytest

import csi_gpu
from benchmarks import faults, scenarios
from benchmarks.faults import ECHO_ERRORS, LIVER
from benchmarks.robustness import PROTOCOLS
from benchmarks.scenarios import SIX, even
from csi_gpu import SeparationWarning, phantoms
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, close, separate, share_right, small_body

TRUTH = faults.liver_of(0.05, shape=(96, 96))
FIRST_ECHO, BIPOLAR = ECHO_ERRORS["first echo, 0.3 rad"], ECHO_ERRORS["bipolar, 3 rad"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("name", ECHO_ERRORS)
def test_defaults_remove_the_bias_at_no_cost_in_noise(protocol, name):
    times, tesla = PROTOCOLS[protocol]
    echoes, liver = TRUTH.echoes(csi_gpu.SignalModel(times, tesla), 50), TRUTH.labels == LIVER
    clean = csi_gpu.separate(echoes, times, tesla, echo_correction=False)
    result = csi_gpu.separate(faults.with_errors(echoes, ECHO_ERRORS[name]), times, tesla)
    assert abs(result.pdff[liver].mean() - 0.05) < 0.003
    assert result.pdff[liver].std() < 1.05 * clean.pdff[liver].std()
    assert (result.fits_model, result.sign_confirmed) == (True, True)
    assert bool(result.corrections) == (name != "none")


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("name", ["first echo, 0.3 rad", "fading eddy currents", "bipolar, 3 rad"])
def test_an_error_does_not_mislead_the_sign(name, flipped):
    times = even(1.2, 1.6, 6)
    echoes = faults.with_errors(
        TRUTH.echoes(csi_gpu.SignalModel(times, 1.5), 50), ECHO_ERRORS[name]
    )
    result = csi_gpu.separate(echoes.conj() if flipped else echoes, times, 1.5, conjugate="auto")
    assert result.conjugated == flipped
    assert share_right(result, TRUTH) == 1


@pytest.mark.parametrize("bipolar", [False, True, [1, -1, -1, 1, -1]])
def test_a_bipolar_train_with_an_echo_missing(bipolar):
    kept = [0, 1, 3, 4, 5]
    echoes = faults.with_errors(TRUTH.echoes(MODEL, 50), BIPOLAR)[kept]
    assert share_right(csi_gpu.separate(echoes, SIX[kept], 3.0, bipolar=bipolar), TRUTH) == 1


@pytest.mark.slow
def test_a_train_too_long_for_an_error_in_every_echo():
    times, truth = even(1.0, 0.9, 18), phantoms.body((48, 48))
    echoes = truth.echoes(csi_gpu.SignalModel(times, 3.0), 100)
    result = csi_gpu.separate(
        faults.with_errors(echoes, ECHO_ERRORS["bipolar and first echo"]), times, 3.0
    )
    close(result.pdff[truth.mask], truth.pdff[truth.mask], 0.03)


@pytest.mark.filterwarnings("ignore:The species may be swapped|Fast decay")
@pytest.mark.parametrize(
    ("truth", "snr"),
    [
        (TRUTH, 5),
        (TRUTH, 15),
        (TRUTH, np.inf),
        (scenarios.uniform(1, 200), 25),
        (scenarios.uniform(0, 5), 15),
    ],
    ids=["very noisy", "noisy", "exact", "fat alone", "water near the limit of R2*"],
)
def test_sound_echoes_are_left_alone(truth, snr):
    result = separate(truth.echoes(MODEL, snr))
    assert (result.corrections, result.echo_errors, result.fits_model) == ((), None, True)


def test_the_switch():
    echoes = TRUTH.echoes(MODEL, 50)
    off = separate(
        faults.with_errors(echoes, ECHO_ERRORS["first echo, 0.1 rad"]), echo_correction=False
    )
    assert off.corrections == ()
    forced = separate(echoes, echo_correction=True)
    assert "in each echo" in forced.corrections[0]
    close(forced.pdff[TRUTH.mask], separate(echoes).pdff[TRUTH.mask], 0.01)


def test_the_result_says_what_was_removed():
    result = separate(faults.with_errors(TRUTH.echoes(MODEL, 200), FIRST_ECHO))
    assert result.corrections == ("a phase of 0.30 rad (RMS) in the first echo",)


def test_the_corrected_echoes_are_the_true_ones(on):
    truth, order = small_body()[0], [3, 0, 5, 1, 4, 2]
    true = scenarios.through_coils(truth.echoes(MODEL))
    given = on(faults.with_errors(true, FIRST_ECHO).conj()[order])
    result = csi_gpu.separate(given, SIX[order], 3.0, conjugate=True, coil_axis=1)
    corrected = csi_gpu.correct_echoes(given, result, coil_axis=1)
    assert type(corrected) is type(given)
    close(corrected, true[order], 2e-3)
    with pytest.raises(ValueError, match="with their coil_axis"):
        csi_gpu.correct_echoes(given, result)


def test_each_item_of_a_batch_gets_its_own_correction():
    echoes = TRUTH.echoes(MODEL, 200)[:, None]
    batch = np.stack([echoes, faults.with_errors(echoes, FIRST_ECHO)], axis=1)
    result = separate(batch)
    assert result.corrections == ("Item [1]: a phase of 0.30 rad (RMS) in the first echo",)
    close(csi_gpu.correct_echoes(batch, result), np.stack([echoes] * 2, axis=1), 3e-3)


def test_a_wrong_sign_that_the_caller_insists_on_is_not_corrected_away():
    with pytest.warns(SeparationWarning) as caught:
        result = separate(TRUTH.echoes(MODEL, 50).conj())
    assert "fits clearly better" in str(caught[0].message)
    assert result.corrections == ()


@pytest.mark.parametrize("rounded", [True, False])
def test_even_times_that_were_rounded_have_a_period_and_exact_ones_are_kept(rounded):
    shown = np.array([2.3, 3.2, 4.1, 5.1, 6.0, 7.0]) / 1000
    true = even(2.27, 0.94, 6) if rounded else shown
    truth = phantoms.body((64, 64), field_span=3000 if rounded else 600)
    result = csi_gpu.separate(truth.echoes(csi_gpu.SignalModel(true, 3.0), 100), shown, 3.0)
    close(result.echo_times, true, 2e-5)
    close(to_host(result.pdff)[truth.mask], truth.pdff[truth.mask], 0.04)
    assert any("rounding" in line for line in result.corrections) == rounded


def test_a_lesser_cause_is_named_beside_a_greater():
    echoes = faults.with_errors(
        TRUTH.echoes(MODEL, 200), lambda k, y, x: 0.4j * (k == 0) + 0.04j * (-1.0) ** k
    )
    assert "alternate readouts or two shots and the first echo" in separate(echoes).corrections[0]
