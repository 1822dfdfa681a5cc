"""A task's own centring and whitening."""

import torch
from torch import Tensor, nn

WHITENING = "frame"  # the name of this stage in a transform, which saved files hold


class StudentTWhitening(nn.Module):
    """Whiten by a Student-t, then pull in its tails: r² → (ν + (d − 1)/2) log(1 + r²/ν).

    Args:
        mean: The centre, (..., d).
        scale_tril: The lower Cholesky factor of the scale matrix, (..., d, d).
        dof: The degrees of freedom ν, a scalar.
    """

    mean: Tensor
    scale_tril: Tensor
    dof: Tensor

    def __init__(self, mean: Tensor, scale_tril: Tensor, dof: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("scale_tril", scale_tril)
        self.register_buffer("dof", dof)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Map (..., rows, d); also return the log-determinant, of shape (..., rows)."""
        dim = z.shape[-1]
        white = self.whiten((z - self.mean[..., None, :]).mT).mT
        ratio = white.square().sum(-1) / self.dof + 1e-30
        gain = 1 + (dim - 1) / (2 * self.dof)
        stretch = gain * ratio.log1p() / ratio  # of r²
        log_det = (dim / 2 - 1) * stretch.log() + gain.log() - ratio.log1p()
        log_det = log_det - self.scale_tril.diagonal(0, -2, -1).log().sum(-1, keepdim=True)
        return (white * stretch.sqrt()[..., None]).to(z), log_det.to(z)

    def inverse(self, u: Tensor) -> Tensor:
        """Map (rows, d) back."""
        square = u.square().sum(-1, keepdim=True) + 1e-30
        exponent = (square / (self.dof + (u.shape[-1] - 1) / 2)).clamp_max(100)
        return self.mean + (u * (self.dof * exponent.expm1() / square).sqrt()) @ self.scale_tril.T

    def whiten(self, columns: Tensor) -> Tensor:
        """Return scale_tril⁻¹ @ `columns`, for `columns` (..., d, m)."""
        return torch.linalg.solve_triangular(self.scale_tril, columns, upper=False)
