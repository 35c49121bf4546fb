import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios
from benchmarks.scenarios import even
from csi_gpu import SignalModel, analysis
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, close, signal

TIMES = even(1.3, 1.05, 6)
ONE_PEAK = ("water", "fat_one_peak")
SHIFT = 3.4 * 42.58 * 3


@pytest.mark.parametrize(
    ("species", "exact", "near"),
    [
        (ONE_PEAK, [434.3], []),
        ((*ONE_PEAK, "silicone"), [191.6, 326.5, 434.3], []),
        (("water", "fat"), [], [446.5]),
        (("water", "fat", "silicone"), [326.5], [186.3, 452.0]),
    ],
)
def test_swaps_are_found_and_each_gives_the_same_signal(species, exact, near):
    model = SignalModel(TIMES, 3.0, species)
    swaps = analysis.find_swaps(model)
    for kind, offsets in ((True, exact), (False, near)):
        close(
            [s.offset_hz for s in swaps if s.exact == kind],
            sorted([*offsets, *(-x for x in offsets)]),
            0.06,
        )
    for swap in swaps:
        before, after = (
            signal(model, swap.original, 20.0, 0.0),
            signal(model, swap.swapped, 20 + swap.offset_hz, 0.0),
        )
        assert np.linalg.norm(after - before) / np.linalg.norm(before) == pytest.approx(
            swap.mismatch, abs=1e-9
        )
        assert np.abs(np.abs(swap.original) - np.abs(swap.swapped)).max() > 0.5


def test_three_echoes_list_the_swaps_of_pure_species():
    swaps = analysis.find_swaps(SignalModel(TIMES[:3], 3.0, ONE_PEAK))
    close([swap.offset_hz for swap in swaps if swap.exact], [-SHIFT, SHIFT], 0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_two_periods(dtype):
    model, c = SignalModel(TIMES.astype(dtype), 3.0), np.array([0.7, 0.3j])
    assert analysis.magnitude_period(model) == pytest.approx(952.38, abs=0.01)
    assert analysis.lattice_period(model) == pytest.approx(20_000, abs=0.01)
    close(signal(model, c, analysis.lattice_period(model), 0.0), signal(model, c, 0.0, 0.0), 1e-4)


def test_the_lattice_depends_on_tolerance_and_support():
    odd = SignalModel(np.sqrt([2, 3, 5, 7, 11, 13]) / 1000, 3.0)
    assert analysis.lattice_period(odd) == analysis.magnitude_period(odd) == np.inf
    rounded = SignalModel([0.0010004, 0.0019997, 0.0030001], 3.0)
    assert analysis.lattice_period(rounded, tolerance=1e-6) == pytest.approx(1000, abs=0.1)
    opposed = SignalModel(np.arange(1, 5) / (2 * SHIFT), 3.0, ONE_PEAK)
    assert analysis.lattice_period(opposed) == pytest.approx(2 * SHIFT)
    assert analysis.lattice_period(opposed, concentrations=[1, 1]) == pytest.approx(SHIFT)


def test_rank_conditions():
    assert analysis.submatrix_condition(MODEL)
    assert analysis.jacobian_condition(MODEL)
    assert not analysis.submatrix_condition(
        SignalModel(np.arange(1, 5) / (2 * SHIFT), 3.0, ONE_PEAK)
    )
    assert not analysis.jacobian_condition(SignalModel(TIMES[:3], 3.0))


def test_the_test_for_a_given_signal(on):
    model = SignalModel(TIMES[:3], 3.0)
    stacked = np.hstack([model.echo_times[:, None] * model.matrix * 1000, model.matrix])
    exceptional = np.linalg.svd(stacked)[2][-1].conj()[:2]
    echoes = signal(model, np.stack([exceptional, [1, 0], [0, 0]], axis=1), np.full(3, 25.0), 30.0)
    found = analysis.locally_identifiable(on(echoes.astype(np.complex64)), model, 25, 30)
    assert to_host(found).tolist() == [False, True, False]


@pytest.mark.parametrize("species", [("water", "fat"), ("water", "fat", "silicone")])
@pytest.mark.parametrize("pdff", [0.0, 0.3, 1.0])
def test_cramer_rao_predicts_monte_carlo(species, pdff):
    model = SignalModel(scenarios.SIX, 3.0, species)
    c = np.multiply.outer([1 - pdff, pdff, 0][: len(species)], np.ones((60, 60)))
    echoes = scenarios.with_noise(signal(model, c, np.full((60, 60), 30.0), 60.0), 1 / 50).astype(
        np.complex64
    )
    result = csi_gpu.separate(
        echoes, model.echo_times, 3.0, species, initial_fieldmap=30, gradient_bound=None
    )
    close(
        [result.pdff.std(), result.r2star.std(), result.fieldmap.std()],
        analysis.cramer_rao(model, pdff, 60, 50),
        rtol=0.1,
    )


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (SignalModel(TIMES[:1], 3.0), "Too few echoes"),
        (SignalModel(TIMES[:3], 3.0, ("water", "fat", "silicone")), "Too few echoes"),
        (SignalModel(np.arange(1, 7) / SHIFT, 3.0, ONE_PEAK), "cannot tell the species"),
    ],
)
def test_a_hopeless_protocol_gets_a_report(model, reason):
    report = analysis.assess_protocol(model)
    assert not report.separable
    assert reason in report.problems[0]


def test_many_echoes_without_a_divisor():
    times = np.cumsum(np.random.default_rng(0).uniform(0.7e-3, 1.3e-3, 32))
    report = analysis.assess_protocol(SignalModel(times, 3.0, (*ONE_PEAK, "silicone")))
    assert report.period_hz == np.inf
    close(
        [s.offset_hz for s in report.swaps if s.exact and s.offset_hz > 0],
        np.array([1.5, 3.4, 4.9]) * 42.58 * 3,
        0.01,
    )


def test_work_beyond_the_limits_is_refused():
    with pytest.raises(ValueError, match="128 echoes"):
        analysis.assess_protocol(SignalModel(even(1, 0.5, 200), 3.0))
    with pytest.raises(ValueError, match="beyond the limit"):
        analysis.submatrix_condition(SignalModel(even(1, 0.5, 200), 3.0, (*ONE_PEAK, "silicone")))
    with pytest.raises(ValueError, match="smaller limit_hz"):
        analysis.find_swaps(MODEL, limit_hz=1e9)


def test_a_suggestion_respects_the_limits_and_beats_echoes_in_phase():
    times = analysis.suggest_echo_times(
        6, 3.0, min_first_echo=1.5e-3, min_spacing=2.2e-3, max_last_echo=0.02
    )
    assert times[0] >= 1.5e-3
    assert np.diff(times).min() >= 2.2e-3 - 1e-12
    assert times[-1] <= 0.02
    better, worse = (
        analysis.cramer_rao(SignalModel(t, 3.0)).pdff for t in (times, even(2.3, 2.3, 6))
    )
    assert better < worse / 2
    with pytest.raises(ValueError, match="do not fit"):
        analysis.suggest_echo_times(
            6, 3.0, min_first_echo=1e-3, min_spacing=1e-3, max_last_echo=4e-3
        )


@pytest.mark.parametrize(
    ("ms", "has_ties"),
    [([1.15, 2.3], True), ([3.45, 4.6, 5.75], True), ([2.1, 2.87, 3.64], False)],
    ids=str,
)
def test_echoes_that_leave_ties_to_the_field_are_named(ms, has_ties):
    report = csi_gpu.analysis.assess_protocol(csi_gpu.SignalModel(np.array(ms) / 1000, 3.0))
    assert any("near zero" in problem for problem in report.problems) == has_ties
