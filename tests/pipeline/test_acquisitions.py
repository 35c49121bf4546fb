"""Hard protocols and imperfect scanners, against simulated truth."""

import dataclasses

import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios
from benchmarks.accuracy import spread
from benchmarks.scenarios import SCENARIOS, SIX, even
from csi_gpu import SeparationWarning, phantoms
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, close, separate, share_right, signal, small_body


@pytest.mark.filterwarnings("ignore:Two echoes cannot measure")
@pytest.mark.parametrize("name", SCENARIOS)
def test_scenarios(on, name):
    if on.name == "strict":
        pytest.skip("too large for array-api-strict, which runs the same code on smaller images")
    truth, echoes = SCENARIOS[name].simulate()
    assert share_right(SCENARIOS[name].separate(on(echoes)), truth) >= 0.99


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
@pytest.mark.parametrize("times", [[2.3e-3, 3.5e-3], [1.1e-3, 1.83e-3, 3.07e-3, 3.94e-3]])
def test_two_and_uneven_echoes_on_every_backend(on, times):
    field = np.add.outer([0.0, 20, 40], [-30, 0])
    amounts = np.multiply.outer([0.7, 0.3], np.ones(field.shape))
    echoes = signal(csi_gpu.SignalModel(times, 3.0), amounts, field, 0 * field)
    close(csi_gpu.separate(on(echoes), times, 3.0, echo_correction=False).pdff, 0.3, 1e-3)


def test_nearly_even_times_are_unwrapped_and_fitted_as_they_are():
    times = np.array([1.23, 2.47, 3.69, 4.93, 6.15, 7.38]) / 1000
    truth = phantoms.body((48, 48), field_span=2500)
    result = csi_gpu.separate(truth.echoes(csi_gpu.SignalModel(times, 3.0)), times, 3.0)
    close(result.pdff, truth.pdff, 1e-3)
    close(result.fieldmap[truth.mask], truth.fieldmap[truth.mask], 0.1)


def test_the_readout_error_is_removed_not_just_tolerated():
    truth = phantoms.limbs()
    echoes = scenarios.with_readout_error(truth.echoes(MODEL, 500))
    close(separate(echoes, bipolar=True).pdff[truth.mask], truth.pdff[truth.mask], 0.01)


def test_coils_keep_the_signal_and_the_noise(on):
    truth, _ = small_body()
    coils = scenarios.with_noise(scenarios.through_coils(truth.echoes(MODEL)), 0.01)
    result = separate(on(np.moveaxis(coils, 1, -1)), coil_axis=-1)
    gain = (
        np.abs(to_host(result.water + result.fat))[truth.mask]
        / truth.concentrations.sum(0)[truth.mask]
    )
    assert gain.mean() == pytest.approx(1, abs=0.005)
    assert result.noise_std == pytest.approx(0.01, rel=0.15)


def test_two_echoes_share_a_phase_and_say_that_r2star_is_not_corrected():
    times, truth = np.array([2.3e-3, 3.5e-3]), phantoms.limbs((48, 64))
    truth = dataclasses.replace(truth, r2star=np.full(truth.labels.shape, 35.0))
    echoes = truth.echoes(csi_gpu.SignalModel(times, 3.0))
    with pytest.warns(SeparationWarning, match="not corrected for R2"):
        result = csi_gpu.separate(echoes, times, 3.0, fixed_r2star=35)
    assert not result.r2star_corrected
    assert result.r2star_std is None
    close(result.pdff, truth.pdff, 2e-3)
    close((result.water * result.fat.conj()).imag, 0, 1e-6)


@pytest.mark.filterwarnings("ignore:Two echoes cannot measure")
def test_two_echo_deviations_match_monte_carlo():
    model = csi_gpu.SignalModel([2.3e-3, 3.5e-3], 3.0)
    result = csi_gpu.separate(
        scenarios.uniform(0.15, 0).echoes(model, 50), model.echo_times, 3.0, initial_fieldmap=30
    )
    assert np.median(result.pdff_std) == pytest.approx(result.pdff.std(), rel=0.15)
    assert csi_gpu.analysis.cramer_rao(model, 0.15, 0, 50).pdff == pytest.approx(
        result.pdff.std(), rel=0.1
    )


@pytest.mark.parametrize("flipped", [False, True])
def test_the_sign_is_detected_and_recorded(on, flipped):
    truth, echoes = small_body()
    result = separate(on(echoes.conj() if flipped else echoes), conjugate="auto")
    assert (result.conjugated, result.sign_confirmed) == (flipped, True)
    assert share_right(result, truth) == 1


def test_the_sign_is_detected_under_a_bipolar_readout():
    truth = phantoms.limbs()
    result = separate(
        scenarios.with_readout_error(truth.echoes(MODEL, 50)).conj(), conjugate="auto", bipolar=True
    )
    assert result.conjugated
    assert share_right(result, truth) > 0.99


@pytest.mark.parametrize("given", [False, True])
def test_a_wrong_sign_is_obeyed_with_a_warning(given):
    echoes = small_body()[1]
    with pytest.warns(SeparationWarning, match=f"fits clearly better.*conjugate={not given}"):
        result = separate(echoes if given else echoes.conj(), conjugate=given)
    assert (result.conjugated, result.sign_confirmed) == (given, False)


@pytest.mark.parametrize(("fractions", "fat"), [([0], "fat"), ([0.3, 1], "fat_one_peak")])
def test_data_that_cannot_decide_the_sign_say_so(fractions, fat):
    echoes = phantoms.vials((48, 48), fractions).echoes(
        csi_gpu.SignalModel(SIX, 3.0, ("water", fat)), 50
    )
    with pytest.warns(SeparationWarning, match="cannot decide"):
        result = separate(echoes, species=("water", fat), conjugate="auto")
    assert not result.conjugated


@pytest.mark.parametrize(
    "model", [MODEL, csi_gpu.SignalModel(even(1, 1, 12), 1.5)], ids=["3 T", "1.5 T"]
)
@pytest.mark.parametrize("r2star", [40, 200, 400])
@pytest.mark.parametrize("pdff", [0, 0.2, 0.5, 1])
@pytest.mark.filterwarnings("ignore:The species may be|Fast decay")  # one tissue, alone
def test_unbiased_efficient_and_honest_about_its_noise(model, r2star, pdff):
    pdff_bias, r2star_bias, *ratios = spread(np.asarray, model, pdff, r2star, 25)
    assert abs(pdff_bias) < 0.005
    assert abs(r2star_bias) < 0.03
    assert max(ratios[:2]) < 1.1
    close(ratios[2:], 1, 0.15)


def test_three_echoes_estimate_their_noise_from_the_field():
    model = csi_gpu.SignalModel(even(1.2, 1.6, 3), 1.5)
    close(spread(np.asarray, model, 0.2, 60, 50)[4:], 1, 0.15)


@pytest.mark.parametrize("name", scenarios.made_to_fail())
@pytest.mark.filterwarnings("ignore:The species may be swapped")
def test_low_confidence_finds_swaps(name):
    truth, echoes, options = scenarios.made_to_fail()[name]
    result = separate(echoes, **options)
    assert "band" in name or "may be swapped" in result.warnings[0]  # a band breaks into pieces
    swapped = (np.abs(result.pdff - truth.pdff) > 0.4)[truth.mask]
    flagged = result.swap_confidence[truth.mask] < 0.5
    assert swapped.sum() > 100
    assert flagged[swapped].mean() > 0.9
    assert flagged[~swapped].mean() < 0.05


@pytest.mark.parametrize(
    ("radius", "tissue", "r2star"),
    [(0.8, [0.1, 0.9, 0], 40), (0.6, [0.9, 0.1, 0], 40), (0, [1, 0, 0], 0)],
)
def test_a_large_implant_is_silicone_and_plain_water_is_not(radius, tissue, r2star):
    species, (y, x) = ("water", "fat", "silicone"), scenarios.plane((256, 256))
    distance = np.hypot(x, y)
    c = np.multiply.outer([0, 0, 0.7], distance < radius) + np.multiply.outer(
        tissue, (distance >= radius) & (distance < 0.95)
    )
    echoes = csi_gpu.forward(
        c.astype(np.complex64), csi_gpu.SignalModel(SIX, 3, species), 300 * x + 100 * y * y, r2star
    )
    result = separate(scenarios.with_noise(echoes, 0.02), species=species)
    close(np.abs(result["silicone"])[distance < 0.95], c[2][distance < 0.95], 0.2)


@pytest.mark.filterwarnings(
    "ignore:The (conjugate|species)"
)  # a field out of reach shows there too
def test_uneven_echoes_cover_a_wide_field_and_warn_beyond_it():
    scenario = SCENARIOS["two limbs, uneven echoes"]
    truth, echoes = dataclasses.replace(
        scenario, truth=lambda: phantoms.limbs(field_span=2000)
    ).simulate()
    assert share_right(scenario.separate(echoes), truth) > 0.99
    with pytest.warns(SeparationWarning, match="edge of the search"):
        scenario.separate(scenarios.with_field(echoes, scenario.echo_times, 500))
