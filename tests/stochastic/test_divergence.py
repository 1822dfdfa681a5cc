import pytest
import torch

from metagen.stochastic.divergence import exact, hutchinson
from metagen.stochastic.seeding import generator

MIX = torch.tensor([[1.0, 2.0, -1.0], [0.5, -3.0, 1.0], [2.0, 1.0, 0.7]], dtype=torch.float64)
POINTS = torch.randn(4, 3, generator=generator(0), dtype=torch.float64)


def field(y):
    return (y @ MIX.T).sin()


def by_hand(y):
    return (y @ MIX.T).cos() @ MIX.diagonal()


def test_the_exact_divergence_is_the_trace_of_the_jacobian():
    value, divergence = exact(field, POINTS)
    torch.testing.assert_close(value, field(POINTS))
    torch.testing.assert_close(divergence, by_hand(POINTS))


def test_hutchinson_agrees_with_it_in_the_mean():
    draws = hutchinson(field, POINTS.expand(40_000, 4, 3), generator(1))[1].detach()
    stderr = draws.std(0) / 200
    assert (by_hand(POINTS).abs() > 10 * stderr).all() and (stderr > 0).all()
    assert ((draws.mean(0) - by_hand(POINTS)).abs() < 4 * stderr).all()


@pytest.mark.parametrize("divergence", [exact, hutchinson])
def test_a_divergence_can_be_trained_through(divergence):
    gain = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    divergence(lambda y: gain * y.square(), POINTS, generator(0))[1].sum().backward()
    torch.testing.assert_close(gain.grad, 2 * POINTS.sum())


@pytest.mark.parametrize("divergence", [exact, hutchinson])
def test_a_constant_field_has_none(divergence):
    with torch.no_grad():
        assert not divergence(torch.ones_like, POINTS, generator(0))[1].any()
