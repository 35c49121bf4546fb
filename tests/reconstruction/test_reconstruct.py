"""`reconstruct`, on scans with known truth and with operators that are wrong."""

import functools
import itertools

import numpy as np
import pytest

import csi_gpu
from benchmarks import acquisitions, kspace, reconstructors, subjects
from csi_gpu.backends.devices import to_host
from csi_gpu.backends.types import array_namespace
from csi_gpu.kernels.reconstruction import wavelets
from tests.support import SIX, close, small_body

NOISE = 0.02
PROTOCOL = kspace.CLINICAL["3 T"]


@functools.cache
def abdomen(pdff=0.12, r2star=45.0, protocol=PROTOCOL, noise=NOISE):
    """A subject that misses the model, and its scan at a third of the lines."""
    subject = subjects.abdomen(pdff, r2star, size=64)
    echoes = kspace.scan(subject, protocol).astype(np.complex64)
    return subject.regions["liver"].voxels, echoes, acquisitions.acquire(echoes, "lines", 3, noise)


def reconstruct(scan, noise=NOISE, protocol=PROTOCOL, **options):
    pair = (scan.forward, scan.adjoint)
    return csi_gpu.reconstruct(scan.kspace, pair, protocol.times, protocol.tesla, noise, **options)


@functools.cache
def usual():
    return reconstruct(abdomen()[2])


def error_of(echoes, true):
    return np.linalg.norm(echoes - true) / np.linalg.norm(true)


@pytest.mark.parametrize("axes", [(-1,), (-1, -2), (-1, -2, -3)])
@pytest.mark.parametrize("step", [1, 4])
def test_wavelets_are_haars_and_are_undone(on, axes, step):
    image = (np.random.default_rng(0).standard_normal((2, 3, 7, 9, 2)) @ [1, 1j]).astype("c8")
    bands = wavelets.analyse(on(image), axes, step)
    for band, signs in zip(bands, itertools.product((1, -1), repeat=len(axes)), strict=True):
        expected = image
        for axis, sign in zip(axes, signs, strict=True):
            own = np.arange(image.shape[axis])
            ahead = np.where(own + step < len(own), own + step, own)
            expected = (expected + sign * expected.take(ahead, axis)) / 2
        close(band, expected, 1e-6)
    close(wavelets.synthesise(bands, axes, step), image, 1e-6)


def test_it_beats_wavelets_on_each_echo_without_a_bias():
    liver, true, scan = abdomen()
    echoes, result = usual()
    rivals = [reconstructors.shrink_wavelets(scan, weight) for weight in (0.001, 0.003, 0.009)]
    assert error_of(echoes, true) < 0.8 * min(error_of(x, true) for x in rivals)
    close(result.pdff[liver].mean(), 0.12, 0.01)
    assert result.pdff_valid[liver].all()


def test_less_noise_does_no_harm():
    _, true, quiet = abdomen(noise=1e-3)
    assert error_of(reconstruct(quiet, 1e-3).echoes, true) < error_of(usual().echoes, true)


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
@pytest.mark.parametrize("count", [2, 3])
def test_few_echoes(count):
    protocol = kspace.Protocol(3.0, 2.1, 0.77, count)
    liver, true, scan = abdomen(protocol=protocol)
    full = csi_gpu.separate(true, protocol.times, 3.0)
    result = reconstruct(scan, protocol=protocol).result
    assert result.fits_model is None
    close(result.pdff[liver].mean(), full.pdff[liver].mean(), 0.015)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
@pytest.mark.parametrize(("shape", "noise"), [((22, 27), None), ((5, 10, 12), 0.02)])
def test_every_library_keeps_its_arrays(on, shape, noise):
    _, true = small_body(shape)
    random = np.random.default_rng(0)
    weights = (random.random(true.shape) < 0.8).astype(np.complex64)
    samples = on(weights * true)
    mask = on(weights)

    def sample(x):
        assert array_namespace(x) is array_namespace(samples)
        return mask * x

    found = csi_gpu.reconstruct(samples, (sample, sample), SIX, 3.0, noise)
    expected = csi_gpu.reconstruct(weights * true, [weights.__mul__] * 2, SIX, 3.0, noise)
    assert type(found.echoes) is type(found.result.pdff) is type(samples)
    assert error_of(to_host(found.echoes), expected.echoes) < 0.02
    assert error_of(expected.echoes, true) < 0.5 * error_of(weights * true, true)
    close(found.result.noise_std, expected.result.noise_std, rtol=1e-3)
    close(samples, weights * true)


def reconstruct_scaled(data, gain):
    scan = abdomen()[2]
    scaled = scan._replace(
        kspace=data * scan.kspace,
        forward=lambda x: gain * scan.forward(x),
        adjoint=lambda y: gain * scan.adjoint(y),
    )
    echoes, result = reconstruct(scaled, data * NOISE)
    return echoes * (gain / data), result


@pytest.mark.parametrize(("data", "gain"), [(2.0**-40, 1.0), (2.0**46, 2.0**30), (1.0, 2.0**-26)])
def test_a_scale_without_rounding_changes_nothing(data, gain):
    assert error_of(reconstruct_scaled(data, gain)[0], usual().echoes) < 1e-6


@pytest.mark.parametrize(("data", "gain"), [(1e-12, 1.0), (1e14, 1e9), (1.0, 1e-8)])
def test_any_scale_gives_the_same_accuracy(data, gain):
    """Rounding can change the field that a voxel of air gets, and so what is left of its noise."""
    liver, true, _ = abdomen()
    echoes, result = reconstruct_scaled(data, gain)
    close(error_of(echoes, true), error_of(usual().echoes, true), rtol=0.01)
    close(result.pdff[liver].mean(), usual().result.pdff[liver].mean(), 2e-4)


def test_samples_that_the_operator_leaves_out_do_not_count():
    _, true, scan = abdomen()
    everything = acquisitions.sample_grid(scan.coils, 1).forward(true)
    filled = scan._replace(kspace=np.where(scan.kspace == 0, everything, scan.kspace))
    expected = reconstruct(scan, None).result.noise_std
    close(reconstruct(filled, None).result.noise_std, expected, rtol=1e-3)


def test_the_noise_is_found():
    close(reconstruct(abdomen()[2], None).result.noise_std, usual().result.noise_std, rtol=0.1)
    close(usual().result.noise_std, NOISE * 3**0.5, rtol=0.05)
    with pytest.warns(csi_gpu.SeparationWarning, match="units of kspace"):
        reconstruct(abdomen()[2], 1e-6 * NOISE)


def test_the_result_hides_no_noise_and_can_be_stored(tmp_path):
    liver = abdomen()[0]
    result = usual().result
    assert (result.pdff_std, result.r2star_std, result.noise_map, result.fits_model) == (None,) * 4
    assert not result.pdff_valid[:, :2].any()  # air
    for kind in ("nifti", "npz", "mat", "dicom"):
        csi_gpu.save_result(result, tmp_path / kind, formats=[kind])
        loaded = csi_gpu.load_result(tmp_path / kind)
        assert loaded.pdff_std is None
        assert "regularised" in loaded.corrections[0]
        (row,) = csi_gpu.measure_regions(tmp_path / kind, liver)
        close(row["pdff_valid_mean"], 0.12, 0.01)
    assert csi_gpu.correct_t1(result, 0.01, 10).pdff_std is None


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_smoothing_does_not_make_a_lost_signal_valid():
    liver, _, scan = abdomen(r2star=900.0)
    echoes, result = reconstruct(scan)
    assert csi_gpu.separate(echoes, PROTOCOL.times, 3.0).pdff_valid[liver].mean() > 0.9
    assert result.pdff_valid[liver].mean() < 0.1
    assert "hides the fat" in result.warnings[0]
    close(result.r2star[liver & result.r2star_valid].mean(), 900, rtol=0.05)


def test_options_go_to_separate(capsys):
    liver, true, scan = abdomen()
    turned = scan._replace(
        kspace=scan.kspace.conj(),
        forward=lambda x: scan.forward(np.moveaxis(x, -1, 0).conj()).conj(),
        adjoint=lambda y: np.moveaxis(scan.adjoint(y.conj()).conj(), 0, -1),
    )
    echoes, result = reconstruct(turned, echo_axis=-1, conjugate=True, progress=True)
    error = error_of(np.moveaxis(echoes, -1, 0).conj(), true)
    close(error, error_of(usual().echoes, true), rtol=0.02)
    close(result.pdff[liver].mean(), usual().result.pdff[liver].mean(), 0.002)
    assert "Reconstructing" in capsys.readouterr().err


def test_a_batch_of_slices_and_a_normal_operator():
    _, true, scan = abdomen()

    def for_each(function):
        return lambda x: np.stack([function(x[:, item]) for item in range(2)], axis=1)

    both = scan._replace(
        kspace=np.stack([scan.kspace, -1j * scan.kspace], axis=1),
        forward=for_each(scan.forward),
        adjoint=for_each(scan.adjoint),
    )
    echoes = reconstruct(both, spatial_dims=2, normal=for_each(scan.normal)).echoes
    close(error_of(1j * echoes[:, 1], true), error_of(usual().echoes, true), rtol=0.02)


def with_coils_unconjugated(scan):
    return scan._replace(
        adjoint=acquisitions.sample_grid(scan.coils.conj(), scan.kspace != 0).adjoint
    )


FAULTS = {
    "not the adjoint": [
        lambda scan: scan._replace(adjoint=lambda y: 1.2 * scan.adjoint(y)),
        lambda scan: scan._replace(adjoint=lambda y: scan.adjoint(y)[:, ::-1]),
        with_coils_unconjugated,
    ],
    "make them agree": [lambda scan: scan._replace(forward=lambda x: scan.forward(x)[:, :4])],
    "include the sampling": [
        lambda scan: acquisitions.sample_grid(scan.coils, 1)._replace(kspace=scan.kspace)
    ],
    "forward fails": [lambda scan: scan._replace(forward=lambda x: scan.forward(x[:, :5]))],
    "axes of space": [lambda scan: scan._replace(adjoint=lambda y: scan.adjoint(y)[:, 9, 9])],
    "adjoint fails": [lambda scan: scan._replace(kspace=scan.kspace[:, :5])],
    "pass complex": [lambda scan: scan._replace(kspace=scan.kspace.real)],
    "NaN": [lambda scan: scan._replace(kspace=np.nan * scan.kspace)],
    "pair of functions": [lambda scan: scan._replace(adjoint=None)],
    "6 echo times": [lambda scan: scan._replace(adjoint=lambda y: scan.adjoint(y)[:5])],
}


@pytest.mark.parametrize(("words", "spoil"), [(k, x) for k, own in FAULTS.items() for x in own])
def test_a_wrong_operator_is_refused(words, spoil):
    with pytest.raises((ValueError, TypeError), match=words):
        reconstruct(spoil(abdomen()[2]))


@pytest.mark.parametrize(
    "options",
    [
        {"coil_axis": 1},
        {"differentiable": True},
        {"mask": np.ones(3)},
        {"strength": -1},
        {"normal": np.copy},
        {"colour": 1},
    ],
)
def test_a_wrong_option_is_refused_before_the_work(options):
    scan = abdomen()[2]
    calls = []
    counted = scan._replace(forward=lambda x: calls.append(x) or scan.forward(x))
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        reconstruct(counted, **options)
    assert len(calls) <= 2


def test_a_coil_axis_of_zero_is_refused_too():
    with pytest.raises(ValueError, match="adjoint combines coils"):
        reconstruct(abdomen()[2], coil_axis=0)
