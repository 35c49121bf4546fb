from dataclasses import replace

import numpy as np
import pytest

import csi_gpu
from benchmarks import datasets, faults, scenarios
from benchmarks.accuracy import alterations
from benchmarks.datasets import CHALLENGE, CHALLENGE_VOXEL, TABLE_1, THREE_SPECIES
from benchmarks.validity import patches
from csi_gpu import SeparationWarning, analysis
from tests.support import close


@pytest.fixture(scope="module")
def phantom(data):
    return datasets.paper_phantom(data / datasets.PAPER_PHANTOM)


def run(case, **options):
    return csi_gpu.separate(
        case.echoes, case.echo_times, case.field_strength, voxel_size=CHALLENGE_VOXEL, **options
    )


def score(case):
    result = run(case)
    return case.score(result.water, result.fat)


@pytest.mark.parametrize(("name", "least"), [("12", 97.2), ("17", 98.9)])
def test_challenge_scores_and_added_fields(data, name, least):
    case = datasets.challenge_case(data / CHALLENGE[name])
    plain = score(case)
    assert plain >= least
    with_fields = [altered for change, altered in alterations(case) if "periods" in change]
    close([score(altered) for altered in with_fields], [plain] * 3, 0.2)


def test_fused_and_eager_agree_on_a_real_scan(data):
    case = datasets.challenge_case(data / CHALLENGE["17"])
    with csi_gpu.fusion(False):
        eager = run(case)
    assert np.mean(np.abs(run(case).pdff - eager.pdff)[case.mask] < 1e-3) > 0.999


def test_the_liver_and_arms_of_case_13_are_water(data):
    pdff = run(datasets.challenge_case(data / CHALLENGE["13"])).pdff.T
    for box in (
        np.s_[170:190, 58:74],
        np.s_[85:110, 40:60],
        np.s_[5:13, 70:90],
        np.s_[242:251, 70:90],
    ):
        assert np.mean(pdff[box] > 0.6) < 0.05


@pytest.mark.parametrize("name", CHALLENGE)
def test_the_sign_of_the_challenge_cases_is_found(data, name):
    case = datasets.challenge_case(data / CHALLENGE[name])
    assert run(replace(case, echoes=case.echoes.conj()), conjugate="auto").conjugated


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_a_spoilt_scan_keeps_its_score_or_is_flagged(data):
    case = datasets.challenge_case(data / CHALLENGE["12"])
    erred = [(name, faults.with_errors(case.echoes, e)) for name, e in faults.ECHO_ERRORS.items()]
    clean = score(case)
    for name, echoes in (*erred, *faults.spoilt(case.echoes)):
        result = run(replace(case, echoes=echoes))
        assert result.fits_model == (name in faults.ECHO_ERRORS), name
        assert not result.fits_model or case.score(result.water, result.fat) >= 0.97 * clean, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (data cannot decide|species may be|fat's frequency)")
@pytest.mark.parametrize("file", datasets.SOUND)
def test_sound_scans_fit_however_they_are_processed(data, file):
    scan = csi_gpu.load(data / file)
    for name, echoes in (("as acquired", scan.echoes), *faults.processed(scan.echoes)):
        result = csi_gpu.separate(echoes, scan.echo_times, scan.field_strength, conjugate="auto")
        assert result.fits_model is (True if len(echoes) > 3 else None), name


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_a_correction_does_not_hide_an_echo_that_is_a_slice_out_of_step(data):
    case = datasets.challenge_case(data / CHALLENGE["12"])
    echoes = case.echoes.copy()
    echoes[0] = np.roll(echoes[0], 1, axis=0)
    with pytest.warns(SeparationWarning, match="echo 1 moved by a slice"):
        assert run(replace(case, echoes=echoes)).fits_model is False


@pytest.mark.filterwarnings("ignore:The species may be swapped")
@pytest.mark.parametrize("file", [CHALLENGE["12"], CHALLENGE["13"], datasets.UNEVEN])
def test_an_added_phase_hardly_moves_lean_tissue(data, file):
    scan = csi_gpu.load(data / file)
    k, energy = np.arange(len(scan.echoes)).reshape(-1, 1, 1, 1), np.sum(abs(scan.echoes) ** 2, 0)
    maps = [
        csi_gpu.separate(echoes.astype(np.complex64), scan.echo_times, scan.field_strength).pdff
        for radians in (0, -0.1, -0.03, 0.03, 0.1)
        for echoes in scan.echoes * np.exp(1j * radians * np.stack([k == 0, (-1) ** k]))
    ]
    lean = (energy > 0.1 * np.percentile(energy, 99)) & (maps[0] < 0.2)
    assert np.ptp([np.median(pdff[lean]) for pdff in maps]) < 0.01


def test_oil_at_room_temperature_is_noticed(data):
    scan = csi_gpu.load(data / datasets.OILS)
    with pytest.warns(SeparationWarning, match=r"Pass temperature=2\d"):
        csi_gpu.separate(scan.echoes, scan.echo_times, scan.field_strength, conjugate="auto")


def test_the_brain_has_no_fat(data):
    scan = csi_gpu.load(data / datasets.BRAIN)
    pdff = csi_gpu.separate(scan.echoes, scan.echo_times, scan.field_strength).pdff
    assert abs(pdff.mean()) < 0.03


@pytest.mark.parametrize("count", [4, 5, 6, 8, 12])
def test_the_bipolar_readout_is_found_unaided(data, count):
    scan = csi_gpu.load(data / datasets.BIPOLAR)
    scan = replace(scan, echoes=scan.echoes[:count], echo_times=scan.echo_times[:count])
    told, found = (
        csi_gpu.separate(scan.echoes, scan.echo_times, scan.field_strength, **options).pdff[0].T
        for options in ({"bipolar": True}, {})
    )
    for box in datasets.LIVER_SIDES.values():
        close(np.median(found[box]), np.median(told[box]), 0.005)


@pytest.mark.filterwarnings("ignore:The species may be swapped")
def test_the_dome_between_uneven_echoes_is_not_fat(data):
    scan = csi_gpu.load(data / datasets.UNEVEN)
    result = csi_gpu.separate(
        scan.echoes.conj(), scan.echo_times, scan.field_strength, conjugate="auto"
    )
    assert result.conjugated
    assert np.median(result.pdff[0].T[datasets.UNEVEN_DOME]) < 0.1
    assert np.count_nonzero(result.pdff[0].T[datasets.UNEVEN_DOME_EDGE] > 0.8) < 150
    assert float(result.corrections[0].split()[3]) < 0.2  # a period's jitter is not "corrected"


@pytest.mark.filterwarnings("ignore:The protocol is badly conditioned")
@pytest.mark.parametrize("first", [0, 1])
def test_echoes_that_are_nearly_in_phase_are_not_corrected_on_weak_evidence(data, first):
    scan = csi_gpu.load(data / datasets.BIPOLAR)
    one_way = (scan.echoes[first::2], scan.echo_times[first::2], scan.field_strength)
    assert csi_gpu.separate(*one_way).echo_errors is None


@pytest.mark.parametrize("step", [1000.0, None])
def test_table_1(phantom, step):
    result = csi_gpu.solve(
        phantom.echoes, phantom.model, initial=1.0, gradient_bound=phantom.bound, step=step
    )
    assert phantom.errors(result) == pytest.approx(TABLE_1, rel=0.05)


@pytest.mark.parametrize(
    ("hertz", "noise", "limit"), [(0, 0, 1e-8), (500, 0, 1e-8), (500, 0.03, 0.4**2)]
)
def test_three_species(phantom, hertz, noise, limit):
    y, x = scenarios.plane(phantom.echoes.shape)
    echoes = scenarios.with_field(
        phantom.echoes, phantom.model.echo_times, hertz * np.sin(3 * x) * np.cos(2 * y)
    )
    result = csi_gpu.separate(
        scenarios.with_noise(echoes, noise), phantom.model.echo_times, 3.0, THREE_SPECIES
    )
    assert ((np.abs(result.concentrations) - np.abs(phantom.concentrations)) ** 2)[
        :, phantom.mask
    ].max() < limit


def test_the_phantoms_flag_is_wrong_and_the_user_is_told(data):
    scan = csi_gpu.load(data / datasets.PAPER_PHANTOM)
    with pytest.warns(SeparationWarning, match="flag is probably wrong"):
        csi_gpu.separate(scan.echoes, scan.echo_times, scan.field_strength, THREE_SPECIES)


def test_radii_on_the_papers_phantom(data, phantom):
    point = (phantom.echoes, phantom.model, phantom.fieldmap, phantom.r2star)
    methods = ("lambert", "loose", "tighter", "numerical")
    lambert, loose, tighter, numerical = (
        analysis.convergence_radius(*point, method=m)[phantom.mask] for m in methods
    )
    assert np.all((lambert > 0) & (lambert <= loose) & (loose <= tighter) & (tighter < numerical))
    close(
        [lambert.min(), lambert.max(), tighter.min(), tighter.max()],
        [0.006, 0.02, 0.016, 0.05],
        rtol=0.1,
    )
    excess = numerical - np.load(data / datasets.PAPER_RADIUS)["mnt_radius"][phantom.mask]
    assert abs(np.median(excess)) < 0.1
    assert excess.max() < 0.1  # the authors' local search can only overestimate


@pytest.mark.parametrize("name", CHALLENGE)
@pytest.mark.parametrize("hertz", [0, 600])
def test_no_wrap_is_left_inside_smooth_tissue(data, name, hertz):
    case = datasets.challenge_case(data / CHALLENGE[name])
    ramp = hertz * scenarios.plane(case.echoes.shape)[0]
    result = run(replace(case, echoes=scenarios.with_field(case.echoes, case.echo_times, ramp)))
    energy = np.sum(np.abs(case.echoes) ** 2, axis=0)
    turns = (
        np.where(energy > 0.02 * np.percentile(energy, 99), result.fieldmap, np.nan)
        * np.diff(case.echo_times).mean()
    )
    steps = np.concatenate([np.diff(turns, axis=axis).ravel() for axis in (1, 2)])
    assert np.count_nonzero((np.abs(steps) > 0.5) & (np.abs(steps - np.round(steps)) < 0.1)) < 20


@pytest.mark.parametrize("hertz_per_slice", [0, 100])
def test_thick_slices_are_noticed_without_a_voxel_size(data, hertz_per_slice):
    case = datasets.challenge_case(data / CHALLENGE["12"])
    echoes = scenarios.with_field(
        case.echoes, case.echo_times, hertz_per_slice * np.arange(3)[:, None, None]
    )
    result = csi_gpu.separate(echoes, case.echo_times, case.field_strength)
    assert case.score(result.water, result.fat) >= 97.2


@pytest.mark.parametrize("name", ["12", "17"])
def test_most_of_the_scoring_mask_is_valid(data, name):
    case = datasets.challenge_case(data / CHALLENGE[name])
    assert run(case).pdff_valid[case.mask].mean() > 0.9


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
@pytest.mark.parametrize("scale", [0.75, 1.25])
@pytest.mark.parametrize("name", ["12", "13"])
def test_wrong_echo_times_are_named(data, name, scale):
    case = datasets.challenge_case(data / CHALLENGE[name])
    result = run(replace(case, echo_times=scale * case.echo_times))
    assert result.fits_model is False
    assert any("with echo times" in note for note in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("file", [*CHALLENGE.values(), datasets.UNEVEN, datasets.BIPOLAR])
def test_a_mask_raises_no_warning(data, file):
    scan = csi_gpu.load(data / file)
    for mask in patches(scan.echoes, 8):
        result = csi_gpu.separate(scan.echoes, scan.echo_times, scan.field_strength, mask=mask)
        assert result.fits_model is not False


def test_a_thigh_of_three_echoes_is_unswapped_and_valid(data):
    scan, known = csi_gpu.load(data / datasets.THIGH), np.load(data / datasets.THIGH)
    result = csi_gpu.separate(
        scan.echoes, scan.echo_times, scan.field_strength, voxel_size=scan.voxel_size
    )
    assert np.mean(abs(result.pdff - known["reference"])[known["tissue"]] > 0.5) < 0.01
    assert result.pdff_valid[known["tissue"]].mean() > 0.75
