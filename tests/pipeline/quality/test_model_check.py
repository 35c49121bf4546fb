"""Noise, misfit and doubt: a result that may be wrong says so, and a sound one does not."""

import numpy as np
import pytest
from scipy import ndimage

import csi_gpu
from benchmarks import faults, scenarios
from benchmarks.faults import LIVER
from benchmarks.scenarios import SIX, even, with_noise
from csi_gpu import SeparationWarning
from csi_gpu.backends.devices import to_host
from csi_gpu.kernels.quality.counting import Counts
from csi_gpu.pipeline.echo_errors.correction import Correction
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.quality import model_check
from tests.support import MODEL, close, separate, share_right, small_body

TRUTH = faults.liver_of(0.05)
ECHOES = TRUTH.echoes(MODEL, 50)
SPOILT = dict(faults.spoilt(ECHOES))
any_warning = pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")


@pytest.mark.parametrize("times", [SIX, SIX[:4], even(1.2, 0.8, 3)], ids=len)
def test_deviations_follow_noise_that_varies(times):
    sigma = 0.01 * faults.varying_noise(TRUTH.labels.shape)
    echoes = with_noise(TRUTH.echoes(csi_gpu.SignalModel(times, 3.0)), sigma)
    result = csi_gpu.separate(echoes, times, 3.0)
    for label in range(1, 7):
        region = TRUTH.labels == label
        assert 0.8 < np.std(((result.pdff - TRUTH.pdff) / result.pdff_std)[region]) < 1.25
        assert np.median((result.noise_map / sigma)[region]) == pytest.approx(1, abs=0.1)


def test_a_callers_noise_map_is_used(on):
    truth, echoes = small_body()
    sigma = 0.0125 * np.linspace(0.9, 1.3, truth.labels.shape[1]) * np.ones(truth.labels.shape)
    varied, flat = (separate(on(echoes), noise_std=given) for given in (sigma, 0.0125))
    close(varied.noise_map, sigma, rtol=1e-6)
    ratio = to_host(varied.pdff_std) / to_host(flat.pdff_std)
    close(ratio[truth.mask], (sigma / 0.0125)[truth.mask], rtol=1e-3)


@any_warning
def test_a_wrong_model_raises_the_misfit_and_not_the_noise():
    echoes = TRUTH.echoes(MODEL, 200)
    right, wrong = (
        separate(echoes),
        separate(echoes, species=("water", "fat_one_peak"), echo_correction=False),
    )
    fat = TRUTH.labels == 3
    assert np.sqrt(np.mean(right.misfit[TRUTH.mask] ** 2)) == pytest.approx(1, abs=0.05)
    assert np.median(wrong.misfit[fat]) > 3
    assert np.median(wrong.noise_map[fat]) == pytest.approx(0.005, rel=0.2)


def test_noise_that_neighbours_share_is_measured_in_full():
    noise = dict(faults.processed(with_noise(0 * ECHOES, 0.02)))
    for name, echoes in faults.processed(ECHOES):
        expected = 0.02 if "zeroed" in name else noise[name].real.std()
        assert separate(echoes).noise_std == pytest.approx(expected, rel=0.15), name


@any_warning
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("echoes 1 and 2 exchanged", "in the order 2, 1, 3, 4, 5, 6"),
        ("echoes 4 and 5 exchanged", "in the order 1, 2, 3, 5, 4, 6"),
        ("offset of 0.3 of the signal", "without an offset of about 0.2"),
        ("offset of 3 of the signal", "without an offset of about 2."),
        ("half the phase scale", "twice the phase"),
        ("echo 1 moved by 3 voxels", "probably number 1, is displaced .* along x"),
        ("echo 4 moved by 3 voxels", "probably number 4, is displaced .* along y"),
    ],
)
def test_a_spoilt_scan_is_flagged_with_its_cause(name, cause):
    with pytest.warns(SeparationWarning, match=f"does not fit.*{cause}"):
        result = separate(SPOILT[name])
    assert result.fits_model is False
    assert result.swap_confidence.max() < 0.5


@any_warning
def test_a_wrong_field_strength_is_named():
    with pytest.warns(SeparationWarning, match="at a field strength of 3 T"):
        assert csi_gpu.separate(ECHOES, SIX, 1.5).fits_model is False


@any_warning
def test_an_uncorrected_readout_is_flagged_with_a_remedy():
    echoes = faults.with_errors(
        TRUTH.echoes(csi_gpu.SignalModel(even(1.3, 2, 6), 1.5), 50),
        faults.ECHO_ERRORS["bipolar, 3 rad"],
    )
    with pytest.warns(SeparationWarning, match="does not fit.*echo_correction='auto'"):
        result = csi_gpu.separate(echoes, even(1.3, 2, 6), 1.5, echo_correction=False)
    assert result.fits_model is False


@pytest.mark.filterwarnings("ignore:The species may be swapped")
def test_a_noisy_scan_at_low_field_fits_however_it_is_processed():
    times = even(2, 3, 6)
    echoes = TRUTH.echoes(csi_gpu.SignalModel(times, 0.35), 10)
    for name, form in (("as acquired", echoes), *faults.processed(echoes)):
        assert csi_gpu.separate(form, times, 0.35).fits_model is True, name


def test_noise_alone_warns_and_a_constant_signal_is_no_offset():
    with pytest.warns(SeparationWarning, match="stands out from the noise"):
        separate(with_noise(0 * ECHOES, 1.0))
    assert separate(np.full((6, 9, 9), 1 + 1j, np.complex64)).fits_model is True


def test_three_echoes_cannot_be_checked():
    result = csi_gpu.separate(ECHOES[:3], SIX[:3], 3.0)
    assert result.fits_model is result.misfit is None


def test_confidence_is_low_in_air_and_where_the_model_does_not_fit():
    echoes, patch = ECHOES.copy(), np.s_[50:58, 30:38]
    echoes[(2, *patch)] *= -1
    result = separate(echoes)
    assert np.mean(result.swap_confidence[~TRUTH.mask] > 0.5) < 0.01
    assert result.swap_confidence[patch].max() < 0.5
    assert np.median(result.swap_confidence[TRUTH.mask]) > 0.9
    assert result.fits_model is True


@pytest.mark.filterwarnings("ignore:Fast decay, as from iron")
@pytest.mark.parametrize(
    ("pdff", "first_echo", "seed"), [(0, 1.0, 0), (0.05, 0.8, 1), (0.15, 0.8, 2)]
)
def test_an_iron_loaded_liver_hardly_swaps(pdff, first_echo, seed):
    times, truth = even(first_echo, 0.8, 12), faults.liver_of(pdff, r2star=1000)
    result = csi_gpu.separate(truth.echoes(csi_gpu.SignalModel(times, 1.5), 20, seed), times, 1.5)
    liver = truth.labels == LIVER
    assert np.mean(result.pdff[liver] > 0.5) < 0.1
    assert np.median(result.r2star[liver]) == pytest.approx(1000, rel=0.08)
    rim = ndimage.binary_dilation(liver) & (truth.labels == 3)
    assert np.median(result.r2star[rim]) == pytest.approx(50, abs=5)


def test_a_protocol_that_cannot_decide_says_where():
    times, truth = even(1.3, 2, 6), faults.liver_of(0.1, r2star=1000)
    with pytest.warns(
        SeparationWarning, match=r"too fast .* in [12]\d% .* y [34]\d to [78]\d, x [23]\d to 6\d"
    ):
        csi_gpu.separate(truth.echoes(csi_gpu.SignalModel(times, 1.5), 20), times, 1.5)


@pytest.mark.parametrize("pdff", [0, 0.92])
def test_three_late_echoes_tell_one_tissue_by_its_amounts(pdff):
    times, truth = even(4, 4, 3), scenarios.uniform(pdff, 40, (48, 48))
    result = csi_gpu.separate(truth.echoes(csi_gpu.SignalModel(times, 2.89), 50), times, 2.89)
    assert share_right(result, truth) > 0.95


@any_warning
@pytest.mark.parametrize("order", [[3, 1, 2, 0, 4, 5], [0, 1, 2, 4, 3, 5, 6, 7]], ids=len)
def test_exchanged_echoes_are_named_far_apart_or_in_a_long_train(order):
    times = even(1.2, 1.0, len(order))
    echoes = TRUTH.echoes(csi_gpu.SignalModel(times, 3.0), 50)[order]
    said = " ".join(csi_gpu.separate(echoes, times, 3.0).warnings)
    assert f"in the order {', '.join(str(n + 1) for n in order)}" in said


@any_warning
def test_an_undecided_sign_hides_no_fault():
    said = " ".join(
        separate(small_body((40, 44))[1][[1, 0, 2, 3, 4, 5]], conjugate="auto").warnings
    )
    assert "cannot decide the sign" in said
    assert "in the order 2, 1, 3" in said


@pytest.mark.parametrize("share", ["misfitting", "mildly_misfitting", "doubtful"])
def test_an_item_is_suspected_by_its_own_counts(share):
    counts = Counts(*np.zeros((len(Counts._fields), 2)))._replace(visible=np.full(2, 100.0))
    counts = counts._replace(**{share: np.array([0.0, 50.0])})
    unsure = Sign(False, is_confirmed=False, is_wrong=False, correction=Correction(), note=None)
    assert [model_check._suspect(item, counts, unsure)[0] for item in (0, 1)] == [False, True]
    is_odd, _ = model_check._suspect(1, counts, unsure._replace(is_confirmed=True))
    assert is_odd == (share != "mildly_misfitting")
