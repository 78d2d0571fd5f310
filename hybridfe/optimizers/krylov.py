"""A small subspace that holds the damped steps for a wide range of dampings.

The step for a damping λ is q = (JᵀJ + λ)⁻¹ Jᵀ r. With M = JᵀJ + λ₀, it solves
(I + (λ − λ₀) M⁻¹) q = q₀. So one Krylov space of M⁻¹ serves all λ, and if they are within a factor
F of λ₀, each further dimension cuts the error by (√F − 1) / (√F + 1) or more. That takes one
factorization: Cholesky's if λ₀ covers the rounding of JᵀJ, or else QR.
"""

from dataclasses import replace

import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.optimizers.algebra import (
    Spectrum,
    back_substitute,
    gram,
    solve_normal,
    triangular_factor,
)
from hybridfe.runtime.parallel import TINY, summed

# The dimension of the Krylov space, and the factor from λ₀ at which its steps still have about four
# digits. They have more nearer to λ₀.
DIMENSION = 80
REACH = 300.0
# The damping, relative to the trace of JᵀJ, above which the normal equations keep four digits too.
NORMAL_EQUATIONS_ABOVE = 1e-12


def ritz_spectrum(
    comm: MPI.Comm, jacobian: Tensor, residual: Tensor, gradient: Tensor | None, damping: float
) -> Spectrum:
    """Return the spectrum of J on the Krylov space about a damping λ₀. Collective.

    The other arguments are as for `Spectrum.of`.
    """
    # With fewer rows than columns, all steps lie in the span of the rows.
    wide = comm.size == 1 and gradient is None and len(jacobian) < jacobian.shape[1]
    if damping > NORMAL_EQUATIONS_ABOVE * float(summed(comm, jacobian.norm() ** 2)):
        normal = gram(comm, jacobian.T if wide else jacobian)
        normal.diagonal().add_(damping)
        upper = torch.linalg.cholesky(normal, upper=True)
        load = residual if wide else summed(comm, residual @ jacobian)
        basis = _krylov_basis(upper, solve_normal(upper, load if gradient is None else gradient))
        basis = torch.linalg.qr(jacobian.T @ basis).Q if wide else basis
    elif wide:
        packed, scales = torch.geqrf(jacobian.T)
        inner = _basis_by_qr(comm, packed[: len(jacobian)].triu().T, residual, None, damping)
        padded = torch.nn.functional.pad(inner, (0, 0, 0, len(packed) - len(inner)))
        basis = torch.ormqr(packed, scales, padded)
    else:
        basis = _basis_by_qr(comm, jacobian, residual, gradient, damping)
    spectrum = Spectrum.of(
        comm, jacobian @ basis, residual, None if gradient is None else gradient @ basis
    )
    return replace(spectrum, vectors=basis @ spectrum.vectors)


def _basis_by_qr(
    comm: MPI.Comm, jacobian: Tensor, residual: Tensor, gradient: Tensor | None, damping: float
) -> Tensor:
    """Return the Krylov basis from a QR of the damped Jacobian, which never forms JᵀJ."""
    ridge = jacobian.new_full((jacobian.shape[1],), damping**0.5)
    factor = triangular_factor(comm, [jacobian, residual[:, None]], ridge)
    upper = factor[:-1, :-1].contiguous()
    first = back_substitute(factor) if gradient is None else solve_normal(upper, gradient)
    return _krylov_basis(upper, first)


def _krylov_basis(upper: Tensor, vector: Tensor) -> Tensor:
    """Return orthonormal columns that span the powers of (RᵀR)⁻¹ on a vector, by Arnoldi."""
    basis = upper.new_zeros((min(DIMENSION, len(upper)), len(upper)))
    for number in range(len(basis)):
        if number:
            vector = solve_normal(upper, basis[number - 1])
        for _ in range(2):  # One pass leaves too much of the earlier vectors.
            vector = vector - (basis[:number] @ vector) @ basis[:number]
        basis[number] = vector / (vector.norm() + TINY)
    # If the space has run out of directions, the last vectors are noise or zero.
    return torch.linalg.qr(basis.T).Q
