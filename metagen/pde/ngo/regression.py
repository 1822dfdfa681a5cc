"""The features on which u and ∇u are regressed along the paths, and the network that learns them.

Each path is predicted from the others alone, so a guess never sees the noise that it multiplies.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import vecdot

from metagen.nn.layers import mlp
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.volatility import derivative
from metagen.pde.ngo.scheme import Paths, noise_unit

WIDTH = 16
OUTPUTS = 10
RIDGE = 1e-3  # Of a Gram matrix's diagonal, for features that are nearly collinear.
MAX_LEVERAGE = 0.9  # A path that decides its own fit gets a bounded prediction.
MAX_GRADIENT = 4  # Of its typical size, as an input of the network,
MAX_DEVIATIONS = 5  # and of a summary of the state. Both keep outliers from deciding a fit.
PATHS_PER_COORDINATE = 8  # With fewer, a fit to the whole state is mostly noise.
# Which of the network's outputs serve what. The first four gate vectors of the gradient's fit.
FOR_VALUE = slice(4, 7)
FOR_SQUARES = slice(7, 9)
FOR_RIDGE = 9
TINY = 1e-30


class FeatureNetwork(nn.Module):
    """Maps eight standardised numbers for each coordinate of a state to ten features.

    All coordinates share it, so it serves any dimension.
    """

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__()
        self.layers: Any = mlp([8, WIDTH, OUTPUTS], rng, zero_output=False)

    def forward(self, inputs: Tensor) -> Tensor:
        """The features (10, ...) for the inputs (8, ...)."""
        first, activation, last = self.layers  # Layers this narrow are faster with the rows last.
        hidden = activation(first.bias[:, None].addmm(first.weight, inputs.flatten(1).float()))
        features = last.bias[:, None].addmm(last.weight, hidden)
        return features.to(inputs).unflatten(1, inputs.shape[1:])


def left_out(
    features: Tensor, targets: Tensor, weights: Tensor | None = None, ridge: float = TINY
) -> Tensor:
    """Ridge regression, where each path's own targets count as zero in its prediction.

    Unlike the usual leave-one-out fit, this shrinks an outlying path and cannot extrapolate wildly.

    Args:
        features: (count, ..., paths, entries). A path's entries share the slopes.
        targets: (..., paths, entries).
        weights: Of the paths, (..., paths, 1).
        ridge: Added to the Gram matrix's diagonal, besides a small share of that diagonal.

    Returns:
        The predictions, in the shape of `targets`.
    """
    weighted = features if weights is None else features * weights
    left, right = (each.flatten(-2).movedim(0, -2) for each in (weighted, features))
    gram = (left @ right.mT).double()
    loads = (weighted * targets).sum(-1).movedim(0, -2).double()
    sizes = gram.detach().diagonal(0, -2, -1)
    inverse = torch.linalg.inv_ex(gram + torch.diag_embed(RIDGE * sizes + ridge))[0]
    slopes = (inverse @ (loads.sum(-1, keepdim=True) - loads)).to(features)
    return (slopes.movedim(-2, 0)[..., None] * features).sum(0)


def controlled(samples: Tensor, controls: Tensor) -> Tensor:
    """`samples` (points, paths) less their regression on `controls` (count, points, paths).

    The controls have mean zero, and so has what is taken off, since each path's slopes are fitted
    to the others alone. The shrinking in `left_out` would favour one side of a skewed control.
    """
    design = controls.movedim(0, -1).double()
    targets = samples.double()[..., None]
    gram = design.mT @ design
    ridge = torch.diag_embed(RIDGE * gram.detach().diagonal(0, -2, -1) + TINY)
    solved = design @ torch.linalg.inv_ex(gram + ridge)[0]
    targets = targets - targets.mean(1, keepdim=True)
    leverage = vecdot(solved, design)
    fitted = (solved @ (design.mT @ targets))[..., 0] - leverage * targets[..., 0]
    return samples - (fitted / (1 - leverage).clamp_min(1 - MAX_LEVERAGE)).to(samples)


class Basis:
    """Features at every node but the last. Without a `network`, only the analytic ones.

    Each node's cloud of states is stretched onto the last one, where the payoff and its gradient
    are read. Tensors have the axes (nodes, points, paths), and then the coordinates.
    """

    def __init__(self, dynamics: Dynamics, paths: Paths, network: FeatureNetwork | None) -> None:
        self.points = len(dynamics.x)
        self.scale = noise_unit(dynamics)
        with torch.no_grad():
            y = paths.y[1:].unflatten(1, (self.points, -1))
            centre = y.mean(2, keepdim=True)
            x = (y - centre) / self.scale
            spread = _size(x)
            x = x / spread
            ahead = torch.addcmul(centre[-1], x[:-1], spread[-1] * self.scale)
        with torch.enable_grad():
            ahead = torch.cat([ahead, y[-1:].detach()]).requires_grad_()
            payoffs = dynamics.payoff(ahead.flatten(0, -2)).view(ahead.shape[:-1])
            gradients = derivative(payoffs, ahead).nan_to_num(0, 0, 0)
        self.final_gradient = gradients[-1].flatten(0, -2)
        self.x = x[:-1]
        q = gradients[:-1] * self.scale
        self.q = q / _size(q)
        self.trend = self.q.mean(2, keepdim=True).expand_as(q)
        summaries = [payoffs.detach()[:-1].nan_to_num(0, 0, 0), vecdot(self.x, self.x)]
        self.summaries = _standardised(torch.stack([*summaries, vecdot(self.x, self.trend)]))
        self.learned = self.x.new_zeros(0, *self.x.shape)
        self.left = (1 - paths.times[1:-1] / paths.times[-1]).detach().view(-1, 1, 1)
        if network is not None:
            left = self.left[..., None]
            shared = [*self.summaries[..., None], left, left.new_tensor(q.shape[-1] ** -0.5)]
            inputs = torch.broadcast_tensors(
                self.x, self.q.clamp(-MAX_GRADIENT, MAX_GRADIENT), self.trend, *shared
            )
            self.learned = network(torch.stack(inputs))

    def fit_gradient(self, node: int, targets: Tensor, weights: Tensor) -> Tensor:
        """The conditional mean of `targets` (rows, dim), under the `weights` (rows,).

        The coordinates share their slopes on the features, and each has a level of its own.
        """
        t = (targets * self.scale).unflatten(0, (self.points, -1))
        shares = weights.view(self.points, -1, 1)
        shares = shares / shares.sum(1, keepdim=True)
        level = shares.mT @ t
        fitted = level - shares * (t - level)
        if node:
            x = self.x[node - 1]
            q = self.q[node - 1]
            payoff = self.summaries[0, node - 1]
            features = [x, q, q * payoff[..., None]]
            if len(learned := self.learned[:, node - 1]):
                gated = (q, q, x, self.trend[node - 1])
                features += [*map(torch.mul, learned, gated), *learned[FOR_VALUE]]
            design = torch.stack(features)
            shared = left_out(
                design - shares.mT @ design, t - level, shares, x.shape[-1] / x.shape[-2]
            )
            fitted = fitted + shared + _coupling(x, t - level - shared, shares)
        return fitted.flatten(0, 1) / self.scale

    def fit_value(self, node: int, targets: Tensor, gradient: Tensor) -> Tensor:
        """The conditional mean of `targets` (rows,), given the fitted `gradient` (rows, dim)."""
        t = targets.view(self.points, -1)
        level = t.mean(-1, keepdim=True)
        if not node:
            return level.expand_as(t).flatten()
        x = self.x[node - 1]
        summaries = self.summaries[:, node - 1]
        p = (gradient * self.scale).view_as(x)
        along = torch.stack([vecdot(p, x), vecdot(p.mean(1, keepdim=True), x)])
        learned = self.learned[FOR_VALUE, node - 1].mean(-1)
        features = _standardised(torch.cat([summaries, summaries[:1] ** 2, along, learned]))
        fitted = level + left_out(features[..., None], (t - level)[..., None])[..., 0]
        # A guess outside the values seen could leave the range where the source is defined.
        return fitted.clamp(*t.detach().aminmax(dim=1, keepdim=True)).flatten()

    def controls(self, noise: Tensor, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Control variates for what ẑ·dW leaves of each step: Hermite polynomials of its noise.

        Args:
            noise: The steps' standard normal draws, (steps, rows, dim).
            z: The guess at the start of each step, in the same shape.
            weights: Of the steps in the sum over them, (steps, rows).

        Returns:
            The controls of degree one, and those of degrees two and three: (count, points, paths).
        """
        e, z, weights = (each.unflatten(1, (self.points, -1)) for each in (noise, z, weights))
        dim = e.shape[-1]
        z = z / _size(z.detach())
        squares = e.square() - 1
        along = vecdot(e, z)
        length = vecdot(z, z)
        radial = squares.sum(-1)
        ridge = (along.square() - length) / dim
        cubics = [along * (ridge - 2 * length / dim) / (length + dim / 10), along * (radial - 2)]
        plain = torch.stack([along, radial, ridge, *cubics, vecdot(e * (squares - 2), z)]) * weights
        # At the first node, all the paths are in one state and there are no features.
        e, squares, weights = (each[1:] for each in (e, squares, weights))
        x = self.x
        gated = plain[:3, 1:] * self.summaries[0]
        first = [gated[0], vecdot(e, x) * weights, vecdot(e, self.q) * weights]
        higher = [*gated[1:], *plain[1:3, 1:] * self.left]
        higher.append((vecdot(e, x).square() - vecdot(x, x)) * weights)
        if len(self.learned):
            first.append(vecdot(e, self.learned[FOR_VALUE][0]) * weights)
            higher += [*vecdot(self.learned[FOR_SQUARES], squares) * weights]
            higher.append(plain[2, 1:] * self.learned[FOR_RIDGE].mean(-1))
        linear, rest = (torch.stack(each).sum(1) for each in (first, higher))
        return torch.cat([plain[:1].sum(1), linear]), torch.cat([plain[1:].sum(1), rest])


def _coupling(x: Tensor, targets: Tensor, shares: Tensor) -> Tensor | float:
    """The fit of each coordinate's centred `targets` to the whole state, as far as it stands out.

    Most equations have no use for it, so it is scaled by how well it predicts left-out paths.
    """
    paths, dim = x.shape[-2:]
    if PATHS_PER_COORDINATE * dim > paths:
        return 0.0
    x = x - shares.mT @ x
    weighted = shares * x
    spread = x @ torch.linalg.inv_ex(weighted.mT @ x + RIDGE * torch.eye(dim).to(x))[0]
    fitted = spread @ (weighted.mT @ targets) - vecdot(spread, weighted)[..., None] * targets
    with torch.no_grad():
        gain, size = (
            (shares * fitted * each).sum((1, 2), keepdim=True) for each in (targets, fitted)
        )
    return (gain / (size + TINY)).clamp(0, 1) * fitted


def _size(values: Tensor) -> Tensor:
    """The root mean square over each point's paths and coordinates."""
    return values.square().mean((-2, -1), keepdim=True).sqrt() + TINY


def _standardised(values: Tensor) -> Tensor:
    """Centred and scaled over each point's paths, and held within `MAX_DEVIATIONS`."""
    values = values - values.mean(-1, keepdim=True)
    values = values * (values.square().mean(-1, keepdim=True) + TINY).rsqrt()
    return values.clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS)
