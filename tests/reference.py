"""Independent answers: explicit matrices, and minimisers from CVXPY."""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch


def matrix_of(A):
    pixels = math.prod(A.shape)
    basis = torch.eye(pixels, dtype=torch.float64).reshape(pixels, *A.shape)
    return A(basis).reshape(pixels, -1).T.detach().numpy()


def differences(shape, boundary="periodic"):
    """One sparse matrix per axis."""
    matrices = []
    for axis, size in enumerate(shape):
        line = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
        if boundary == "neumann":
            line[-1] = 0
        before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        matrices.append(sp.kron(sp.kron(sp.eye(before), line), sp.eye(after)).tocsr())
    return matrices


def minimiser(
    f, A, mu, *, regularizer=None, weight=None, bounds=None, fidelity="l2", beta=None, complex=False
):
    """The minimiser for one sample, or for coupled channels. `beta` gives FTVCS's problem."""
    M, tv = matrix_of(A), regularizer
    data = f.detach().numpy().reshape(-1, len(M))
    isotropic, boundary = (tv.isotropic, tv.boundary) if tv else (True, "periodic")
    axis_weights = (tv and tv.axis_weights) or [1] * len(A.shape)
    planes, misfits = [], []
    for row in data:
        re, im = (
            cp.Variable(M.shape[1]),
            cp.Variable(M.shape[1]) if complex else np.zeros(M.shape[1]),
        )
        planes += [re, im] if complex else [re]
        parts = [M.real @ re - M.imag @ im - row.real]
        if np.iscomplexobj(row):
            parts.append(M.imag @ re + M.real @ im - row.imag)
        misfits.append(cp.vstack(parts))
    misfit = cp.hstack(misfits)
    per_axis = [
        cp.vstack([scale * D @ plane for plane in planes])
        for scale, D in zip(axis_weights, differences(A.shape, boundary))
    ]
    cost, constraints = 0, []
    for field in [cp.vstack(per_axis)] if isotropic else per_axis:
        if beta is not None:
            w = cp.Variable(field.shape)
            cost, field = cost + beta / 2 * cp.sum_squares(w - field), w
        weights = np.ones(M.shape[1]) if weight is None else weight.detach().numpy().ravel()
        cost += weights @ cp.norm(field, 2, axis=0)
    if mu == math.inf:
        constraints.append(misfit == 0)
    elif fidelity == "l1":
        cost += mu * cp.sum(cp.norm(misfit, 2, axis=0))
    else:
        cost += mu / 2 * cp.sum_squares(misfit)
    lower, upper = bounds or (None, None)
    constraints += [plane >= lower for plane in planes if lower is not None]
    constraints += [plane <= upper for plane in planes if upper is not None]
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL", **tolerances)
    values = np.array([plane.value for plane in planes])
    values = values[::2] + 1j * values[1::2] if complex else values
    return torch.from_numpy(values).reshape(-1, *A.shape).squeeze(0)


def distance(u, reference):
    return float((u - reference).detach().norm() / reference.detach().norm())


def scene(*shape, dtype=torch.float64):
    """Two overlapping boxes and a little texture."""
    x = 0.2 + 0.05 * torch.rand(shape, dtype=dtype)
    height, width = shape[-2:]
    x[..., height // 4 : 3 * height // 4, width // 3 :] += 0.5
    x[..., : height // 2, : width // 2] += 0.2
    return x


def noisy(f, sigma=0.01):
    return f + sigma * torch.randn_like(f) * (f != 0)


def photograph(size=64):
    from skimage import data, transform

    return torch.from_numpy(transform.resize(data.camera(), (size, size))).float()


def coils(size, count=6):
    down, across = torch.meshgrid(*[torch.linspace(-1, 1, n) for n in size], indexing="ij")
    angle = torch.arange(count)[:, None, None] * 2 * math.pi / count
    maps = 1 / torch.complex(across - 1.6 * angle.cos(), down - 1.6 * angle.sin())
    return maps / torch.linalg.vector_norm(maps, dim=0)


def spokes(count, size):
    """(count, 2 · size, 2), in cycles per pixel."""
    angles, radii = torch.arange(count) * math.pi / count, torch.arange(-size, size) / (2 * size)
    return torch.stack([angles.cos()[:, None] * radii, angles.sin()[:, None] * radii], -1)


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()
