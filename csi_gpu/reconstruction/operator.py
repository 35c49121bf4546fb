"""Check the caller's operator, and bring it and the data to a scale of about 1."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from csi_gpu.backends import devices
from csi_gpu.backends.foreign import borrow, hand_back
from csi_gpu.backends.selection import as_array, beside
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.reconstruction.least_squares import inner

Function = Callable[[Array], Array]

# A good NUFFT is adjoint to 10⁻⁵, and a Toeplitz form of its normal operator is right to 1%.
_ADJOINT_TOLERANCE = 0.02
_NORMAL_TOLERANCE = 0.05
# Of the samples. Whole numbers from a scanner are seldom zero in both parts, even in faint noise.
_MOST_ZEROS = 0.1


class Functions(NamedTuple):
    forward: Function
    adjoint: Function
    normal: Function | None


class Problem(NamedTuple):
    """Ax = y, scaled so that the mean eigenvalue of AᴴA is 1, and so is the largest sample."""

    forward: Function
    adjoint: Function
    normal: Function
    kspace: Array  # zero where the operator takes no sample
    data: Array  # Aᴴy
    sample_unit: float  # this and the next lead back to the caller's units
    echo_unit: float


def check_kspace(kspace: Any) -> Array:
    kspace = devices.detach(borrow(as_array(kspace)))
    xp = array_namespace(kspace)
    if kspace.dtype not in (xp.complex64, xp.complex128):
        raise TypeError(f"kspace is {kspace.dtype}; pass complex64 or complex128 samples.")
    if 0 in kspace.shape or not 0 < _largest(kspace) < math.inf:
        raise ValueError(
            "kspace is empty or zero, or holds NaN or infinity; pass finite samples, with zero "
            "for those that were not acquired."
        )
    return kspace


def wrap_functions(operator: Any, normal: Any, given: Any, kspace: Array) -> Functions:
    """They get arrays in the library of the `given` k-space, and answer in its precision."""
    pair = (operator, operator.H) if callable(operator) and hasattr(operator, "H") else operator
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(callable, pair))):
        raise TypeError(
            f"operator is a {type(operator).__name__}; pass a pair of functions (forward, "
            "adjoint), or a SigPy linear operator."
        )
    if not (normal is None or callable(normal)):
        raise TypeError(f"normal is a {type(normal).__name__}; pass a function, or None.")

    def wrap(function: Function) -> Function:
        def call(x: Array) -> Array:
            x = array_namespace(x).asarray(x, copy=True)  # the function may work in place
            answer = function(hand_back(x, given))
            return beside(devices.detach(answer), kspace, kspace.dtype)

        return call

    return Functions(wrap(pair[0]), wrap(pair[1]), normal=None if normal is None else wrap(normal))


def project_back(functions: Functions, kspace: Array) -> Array:
    """Return Aᴴy, for samples whose largest is 1. It gives the echoes' shape."""
    images = _try_out(functions.adjoint, "adjoint", kspace / _largest(kspace))
    if 0 in images.shape or not 0 < _largest(images) < math.inf:
        raise ValueError("adjoint turns kspace into zero or NaN; check its coils and weights.")
    if images.ndim < 2:
        raise ValueError(
            f"adjoint gives the shape {tuple(images.shape)}; return the echoes with their axes of "
            "space, as (echo, y, x) or (echo, z, y, x)."
        )
    return images


def pose_problem(functions: Functions, kspace: Array, images: Array) -> Problem:
    """`images` are those of `project_back`. Random ones find the gain, and test the functions."""
    random = np.random.default_rng(0)
    probe = draw_noise(random, images)
    sampled = _try_out(functions.forward, "forward", probe)
    _require_like_kspace(sampled, kspace)
    gain = _norm(sampled) / _norm(probe)

    def forward(x: Array) -> Array:
        return functions.forward(x) / gain

    def adjoint(y: Array) -> Array:
        return functions.adjoint(y) / gain

    def normal(x: Array) -> Array:
        if functions.normal is None:
            return functions.adjoint(functions.forward(x / gain)) / gain
        return functions.normal(x / gain) / gain

    xp = array_namespace(kspace)
    largest = _largest(kspace)
    problem = Problem(
        forward=forward,
        adjoint=adjoint,
        normal=normal,
        kspace=xp.where(sampled == 0, xp.zeros_like(kspace), kspace / largest),
        data=images / gain,
        sample_unit=largest,
        echo_unit=largest / gain,
    )
    other = draw_noise(random, images)
    in_range = forward(other)
    back = adjoint(in_range)
    _require_adjoint(complex(inner(sampled / gain, in_range)), probe, back)
    _require_adjoint(complex(inner(sampled / gain, problem.kspace)), probe, problem.data)
    if functions.normal is not None:
        _require_normal(normal(other), back)
    return problem


def draw_noise(random: np.random.Generator, like: Array) -> Array:
    """Its variance is 1, with half in each part."""
    parts = random.standard_normal((*like.shape, 2), np.float32) * math.sqrt(0.5)
    return beside(parts.view(np.complex64)[..., 0], like, like.dtype)


def _try_out(function: Function, name: str, x: Array) -> Array:
    try:
        return function(x)
    except (ValueError, RuntimeError, IndexError) as error:
        if devices.is_passing(error):
            raise
        raise ValueError(
            f"{name} fails on an array of shape {tuple(x.shape)} ({error}); pass the pair as "
            "(forward, adjoint), and let each take the shape that the other gives."
        ) from error


def _require_like_kspace(sampled: Array, kspace: Array) -> None:
    """`sampled` is what the forward operator makes of random images."""
    if tuple(sampled.shape) != tuple(kspace.shape):
        raise ValueError(
            f"forward gives the shape {tuple(sampled.shape)}, but kspace has the shape "
            f"{tuple(kspace.shape)}; make them agree."
        )
    if not 0 < _largest(sampled) < math.inf:
        raise ValueError("forward turns images into zero or NaN; check its coils and weights.")
    xp = array_namespace(kspace)
    is_taken = sampled != 0
    zeros = int(xp.count_nonzero(is_taken & (kspace == 0))) / int(xp.count_nonzero(is_taken))
    if zeros > _MOST_ZEROS:
        raise ValueError(
            f"kspace is zero in {zeros:.0%} of the samples that forward takes, which would count "
            "as measured; include the sampling mask in forward and adjoint."
        )


def _require_adjoint(expected: complex, probe: Array, back: Array) -> None:
    """⟨Au, v⟩ = ⟨u, Aᴴv⟩. For a random u of unit variance, both are about as large as ‖Aᴴv‖."""
    found = complex(inner(probe, back))
    if not abs(found - expected) <= _ADJOINT_TOLERANCE * _norm(back):
        raise ValueError(
            f"adjoint is not the adjoint of forward: ⟨Ax, y⟩ is {expected:.3g}, but ⟨x, Aᴴy⟩ is "
            f"{found:.3g}. Use the same scale (norm='ortho') and sampling in both, conjugate the "
            "coils in adjoint, and leave density compensation out of it."
        )


def _require_normal(found: Array, expected: Array) -> None:
    is_alike = tuple(found.shape) == tuple(expected.shape)
    if not (is_alike and _norm(found - expected) <= _NORMAL_TOLERANCE * _norm(expected)):
        raise ValueError(
            "normal(x) differs from adjoint(forward(x)) in its shape, or by over "
            f"{_NORMAL_TOLERANCE:.0%}; correct its scale, or leave it out."
        )


def _largest(x: Array) -> float:
    xp = array_namespace(x)
    return float(xp.max(xp.abs(x)))


def _norm(x: Array) -> float:
    """Squares of the caller's numbers could overflow."""
    size = _largest(x)
    return size * abs(complex(inner(x / size, x / size))) ** 0.5 if 0 < size < math.inf else size
