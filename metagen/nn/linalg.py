"""Linear algebra with cheap gradients."""

import torch
from torch import Tensor


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses and log-determinants of positive-definite matrices (..., d, d).

    Their gradients are attached by hand: autograd through a batched Cholesky costs far more.
    """
    fixed = matrices.detach()
    roots = torch.linalg.cholesky_ex(fixed).L
    eye = torch.eye(fixed.shape[-1], dtype=fixed.dtype, device=fixed.device)
    whiteners = torch.linalg.solve_triangular(roots, eye, upper=False)
    inverses, log_dets = whiteners.mT @ whiteners, 2 * roots.diagonal(0, -2, -1).log().sum(-1)
    if not matrices.requires_grad:
        return inverses, log_dets
    change = inverses @ (matrices - fixed)
    return inverses - change @ inverses, log_dets + change.diagonal(0, -2, -1).sum(-1)
