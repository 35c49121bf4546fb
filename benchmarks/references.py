"""Slow and plainly right versions of the mathematics: baselines here, and oracles in the tests."""

from collections.abc import Callable

import numpy as np

from csi_gpu import SignalModel


def complex_expansion(
    echoes: np.ndarray, model: SignalModel, fieldmap: np.ndarray, r2star: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paper's ½‖Rs‖², (R′s)ᴴ(Rs) and ‖R′s‖² in complex NumPy, in the echoes' precision."""
    s = echoes.reshape(len(echoes), -1)
    rate = (2j * np.pi * model.echo_times[:, None]).astype(s.dtype)
    projector = (np.eye(len(s)) - model.matrix @ np.linalg.pinv(model.matrix)).astype(s.dtype)
    w = np.exp(rate * (fieldmap + 1j * r2star / (2 * np.pi)).astype(s.dtype).ravel())
    undone = s / w
    residual = w * (projector @ undone)
    derivative = rate * residual - w * (projector @ (rate * undone))
    sums = (0.5 * np.abs(residual) ** 2, derivative.conj() * residual, np.abs(derivative) ** 2)
    value, gradient, curvature = (x.sum(axis=0).reshape(fieldmap.shape) for x in sums)
    return value, gradient, curvature


def differences(shape: tuple[int, ...]) -> list:
    """Sparse forward differences along each axis, zero across the far boundary."""
    from scipy import sparse

    matrices = []
    for axis, n in enumerate(shape):
        step = sparse.diags([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], [0, 1])
        before, after = (
            sparse.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :])
        )
        matrices.append(sparse.kron(sparse.kron(before, step), after, format="csr"))
    return matrices


def conic_projection(bound: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The projection onto these gradient bounds by CVXPY and Clarabel, set up once."""
    import cvxpy

    x = cvxpy.Variable(bound.size)
    target = cvxpy.Parameter(bound.size)
    steepness = cvxpy.norm(cvxpy.vstack([d @ x for d in differences(bound.shape)]), axis=0)
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(x - target)), [steepness <= bound.ravel()]
    )

    def project(field: np.ndarray) -> np.ndarray:
        target.value = field.ravel().astype(float)
        problem.solve(solver=cvxpy.CLARABEL, ignore_dpp=True)
        return x.value.reshape(bound.shape)

    return project


def steepness(field: np.ndarray) -> np.ndarray:
    steps = (np.diff(field, axis=a, append=np.take(field, [-1], a)) for a in range(field.ndim))
    return np.sqrt(sum(step**2 for step in steps))


def plain_forward(c, model, fieldmap, r2star):
    """The forward model as anyone would write it in complex PyTorch."""
    import torch

    times = fieldmap.new_tensor(model.echo_times).reshape(-1, *[1] * fieldmap.ndim)
    evolution = torch.exp(torch.complex(-r2star, 2 * np.pi * fieldmap) * times)
    matrix = evolution.new_tensor(model.matrix)
    return evolution * torch.tensordot(matrix, c.to(matrix.dtype), 1)
