"""Every stage inverts, and its log-determinant is autograd's, with weights that are not zero."""

import numpy as np
import pytest
import torch

from metagen.datasets.encoder import NumericColumn
from metagen.generative.presets.default.moments import TaskMoments
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.spline import Spline
from metagen.generative.transforms.whitening import StudentTWhitening
from metagen.nn.flow import RealNVP
from metagen.nn.linalg import invert
from metagen.nn.warp import Warp
from metagen.stochastic.seeding import generator


def noise(*shape):
    return torch.randn(shape, generator=generator(len(shape)), dtype=torch.float64)


def frame(dim):
    scale_tril = 0.3 * noise(dim, dim).tril() + torch.eye(dim)
    return StudentTWhitening(noise(dim), scale_tril, torch.tensor(5.0, dtype=torch.float64))


STAGES = {
    "warp": Warp,
    "flow": lambda dim: RealNVP(dim, 4, 16, generator(0)),
    "spline": lambda dim: Spline.over(noise(50, dim), 8),
    "frame": frame,
    "transform": lambda dim: ComposedTransform(
        {**ComposedTransform.shared(["warp"], dim, generator(0)), "frame": frame(dim)}
    ),
}


@pytest.mark.parametrize("dim", [1, 2, 3, 7])
@pytest.mark.parametrize("name", STAGES)
def test_a_stage_inverts_and_knows_its_jacobian(shaken, name, dim):
    stage, x = shaken(STAGES[name](dim)), 2 * noise(6, dim)
    z, log_det = stage(x)
    assert (z - x).abs().max() > 0.05 and log_det.abs().max() > 0.01
    torch.testing.assert_close(stage.inverse(z), x, atol=1e-5, rtol=1e-5)
    jacobian = torch.autograd.functional.jacobian(lambda x: stage(x)[0].sum(0), x)
    torch.testing.assert_close(log_det, jacobian.transpose(0, 1).slogdet().logabsdet)


def test_the_warps_table_inverts_many_rows_and_follows_its_weights(shaken):
    warp, x = Warp(2), noise(3000, 2) ** 3
    for _ in range(2):
        y = shaken(warp, 0.5)(x)[0]
        torch.testing.assert_close(warp.inverse(y), x, atol=1e-5, rtol=1e-4)


def test_the_warp_inverts_far_from_the_data(shaken):
    warp, x = shaken(Warp(1), 1.0), torch.logspace(-3, 9, 50, dtype=torch.float64)[:, None]
    for side in (x, -x):
        torch.testing.assert_close(warp.inverse(warp(side)[0]), side, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("bounds", [(None, None), (0, None), (None, 9), (0, 9)])
@pytest.mark.parametrize("spike", [False, True])
def test_a_column_inverts_and_knows_its_slope(bounds, spike):
    x = np.random.default_rng(0).uniform(0.1, 8.9, 50)
    column = NumericColumn.fit(0, np.append(x, [0.0] * 50 * spike), *bounds)
    z, log_slope = column.encode(x)
    np.testing.assert_allclose(column.decode(z), x)
    slope = (column.encode(x + 1e-6)[0] - column.encode(x - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(np.exp(log_slope), np.abs(slope), rtol=1e-6)


def test_the_inverse_with_gradients_by_hand_matches_autograd():
    scale_tril, probe = noise(2, 4, 4).requires_grad_(), noise(4, 4)

    def gradient(inverses, log_dets):
        return torch.autograd.grad((inverses * probe).sum() + log_dets.sum(), scale_tril)[0]

    def matrices():
        return scale_tril @ scale_tril.mT + torch.eye(4)

    expected = gradient(matrices().inverse(), matrices().logdet())
    torch.testing.assert_close(gradient(*invert(matrices())), expected)


@pytest.mark.parametrize(("shared", "chance"), [(0.0, 1.0), (1.0, 0.0)])
def test_correlations_are_put_down_to_chance_only_if_noise_explains_them(shared, chance):
    noise = torch.randn(10, 30, 61, generator=generator(0))
    moments = TaskMoments.of(noise[..., 1:] + shared * noise[..., :1])
    within = moments.pooled(torch.ones_like(moments.counts))[1]
    assert float(moments.chance(within)) == pytest.approx(chance, abs=0.15)
