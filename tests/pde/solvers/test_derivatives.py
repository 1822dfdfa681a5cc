"""Gradients and second derivatives with error bars."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from experiments.common.references import binomial_put
from metagen import InputError, pde
from metagen.pde import problems


def check(solution, truth, precision):
    truth = torch.as_tensor(truth)
    assert solution.value.shape == truth.shape
    assert ((solution.value - truth).abs() <= 4 * solution.stderr + solution.bias).all()
    assert (solution.stderr + solution.bias).max() < precision * truth.abs().max()


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_a_digitals_delta_and_a_calls_gamma(sampling):
    spots = np.array([[80.0], [100.0], [115.0]])
    d2 = (np.log(spots / 100) + 0.03) / 0.2
    digital = problems.black_scholes(1, lambda x: x[..., 0] > 100, volatility=0.2)
    delta = math.exp(-0.05) * norm.pdf(d2) / (0.2 * spots)
    found = pde.derivatives(digital, 0, spots, paths=2**15, sampling=sampling)
    check(found.gradient, delta, 0.03)
    check(found.hessian_diagonal, -delta * (d2 + 0.2) / (0.2 * spots), 0.3)
    found = pde.derivatives(
        problems.black_scholes(volatility=0.2), 0, spots, paths=2**15, sampling=sampling
    )
    check(found.gradient, norm.cdf(d2 + 0.2), 0.005)
    check(found.hessian_diagonal, norm.pdf(d2 + 0.2) / (0.2 * spots), 0.03)


def test_each_coordinate_and_time_has_its_own_entry():
    equation = pde.Equation(3, initial=lambda x: x.sin().sum(-1), volatility=[1.0, 0.5, 0.0])
    t, x = torch.tensor([[0.5], [1.0]]), torch.tensor([[0.3, 1.0, -2.0]])
    decay = (-t[..., None] * torch.tensor([1.0, 0.25, 0.0]) / 2).exp()
    found = pde.derivatives(equation, t, x, paths=4000)
    check(found.value, (decay * x.sin()).sum(-1), 0.1)
    check(found.gradient, decay * x.cos(), 0.03)
    check(found.hessian_diagonal, -decay * x.sin(), 0.03)


@pytest.mark.parametrize("x", [0.0, 0.05, 0.8])
def test_at_and_near_a_barrier(x):
    equation = pde.Equation(1, initial=lambda x: 1.0, domain=pde.Box(low=0.0))
    found = pde.derivatives(equation, 1.0, [x], paths=2**13, sampling="sobol")
    check(found.gradient, [[2 * norm.pdf(x)]], 0.03)


def test_the_neighbours_close_in_on_a_fine_feature():
    """The noise soon stops, so u varies far faster than its first strength suggests."""
    equation = pde.Equation(
        1, initial=lambda x: (40 * x[..., 0]).sin(), volatility=lambda t, x: 1.0 * (t > 0.999)
    )
    found = pde.derivatives(equation, 1.0, [0.0], paths=4000)
    check(found.gradient, [[40 * math.exp(-0.8)]], 0.05)


def test_an_american_put():
    low, middle, high = (binomial_put(spot, 40, 0.06, 0.2, 1) for spot in (37, 38, 39))
    found = pde.derivatives(problems.american_put(), 0, [38.0], paths=4000)
    check(found.gradient, [[(high - low) / 2]], 0.05)
    check(found.hessian_diagonal, [[high - 2 * middle + low]], 0.25)


def test_a_semilinear_equation():
    """u = x²/2 + constant at t = 1/2."""
    equation = pde.Equation(
        1, initial=lambda x: x[..., 0].square(), source=lambda t, x, u, z: -(z[..., 0] ** 2) / 2
    )
    found = pde.derivatives(equation, 0.5, [0.7], paths=300, steps=16)
    assert found.gradient.value.item() == pytest.approx(0.7, abs=0.02)
    assert found.hessian_diagonal.value.item() == pytest.approx(1, abs=0.05)


def test_refusals():
    call = problems.black_scholes()
    with pytest.raises(InputError, match="u is the given condition"):
        pde.derivatives(call, 1.0, [100.0])
    with pytest.raises(InputError, match="method for derivatives"):
        pde.derivatives(call, 0.0, [100.0], "ngo")
    with pytest.raises(InputError, match="no neighbours"):
        pde.derivatives(problems.exit_time(2), x=[1.0, 0.0])
