"""The shared policy, against control problems with known optima."""

import math
from dataclasses import replace

import pytest
import torch

import metagen
from metagen import InputError, pde


def portfolio(aversion, sigma=0.25):
    """The state is log wealth and the stock's noise W; the action is the share in the stock."""
    return pde.Control(
        [0.0, 0.0],
        horizon=1.0,
        drift=lambda t, x, a: torch.cat([-((sigma * a) ** 2) / 2, 0 * a], -1),
        shock=lambda t, x, a, dw: torch.cat([sigma * a * dw, dw], -1),
        utility=lambda x: x[..., 0] if aversion == 1 else -((1 - aversion) * x[..., 0]).exp(),
    )


def fitted(control, scenarios, objective="mean", iterations=150, seed=0):
    policy = pde.SharedPolicy(objective, steps=6, iterations=iterations, seed=seed, progress=False)
    return policy.fit(control, scenarios)


@pytest.fixture(scope="module")
def merton():
    return fitted(portfolio(2), [0.4])


def test_merton_holds_the_price_of_risk_over_aversion_and_volatility(merton):
    assert torch.allclose(merton([0.0, 0.5], [[0, 0], [0.05, 0.2]]), torch.tensor(0.8), atol=0.05)
    solution = merton.evaluate(portfolio(2), [0.4])
    assert solution.value.item() == pytest.approx(
        -math.exp(-0.04), abs=4 * solution.stderr.item() + 2e-4
    )


def test_one_set_of_paths_values_every_scenario(merton):
    thetas = torch.tensor([-3.0, 0.0, 0.4, 1.0])
    hold = replace(portfolio(2), shock=lambda t, x, a, dw: dw, drift=lambda t, x, a: 0.0)
    solution = merton.evaluate(hold, thetas)
    assert ((solution.value + (0.5 - thetas).exp()).abs() < 4 * solution.stderr).all()
    assert (solution.ess[1:] > 1.5 * 20_000 / 4).all()


def test_a_shared_policy_learns_which_market_it_is_in():
    """Log utility holds E[θ | W]/σ. The paper's bound has a term for the scenarios that no policy
    moves, so its optimum here is to hold nothing, and to gain nothing.
    """
    control = portfolio(1, sigma=1.0)
    policy, w = fitted(control, [-1.0, 1.0]), torch.tensor([-0.6, 0.0, 0.6])
    assert torch.allclose(policy(0.5, torch.stack([0 * w, w], -1))[:, 0], w.tanh(), atol=0.12)
    assert (policy.evaluate(control, [-1.0, 1.0]).value > 0.1).all()


def test_the_worst_case_is_merton_in_the_poorest_market():
    policy = fitted(portfolio(2), [0.2, 0.8], "worst")
    assert policy(0, [0, 0]).item() == pytest.approx(0.4, abs=0.08)


def test_a_policy_that_is_the_base_drift_with_a_running_cost():
    """dX = (a + θ(X)) dt + dW with θ = −X, reward −a²/2 and utility X: a = exp(t − 1)."""
    control = pde.Control(
        0.0,
        horizon=1.0,
        drift=lambda t, x, a: a,
        shock=lambda t, x, a, dw: dw,
        reward=lambda t, x, a: -a.square().sum(-1) / 2,
        utility=lambda x: x[..., 0],
    )
    actions = fitted(control, [lambda t, x: -x])([0.0, 0.5], [0.0, 0.2])[:, 0]
    assert actions.tolist() == pytest.approx(
        [(5 / 6) ** 5, (5 / 6) ** 2], abs=0.05
    )  # In six steps.


def test_seeds_and_files(merton, tmp_path):
    first, again, other = (fitted(portfolio(2), [0.4], iterations=3, seed=s) for s in (1, 1, 2))
    assert first(0, [0, 0]) == again(0, [0, 0]) != other(0, [0, 0])
    merton.save(tmp_path / "policy")
    loaded = metagen.load(tmp_path / "policy")
    assert loaded(0.3, [0.1, 0.2]) == merton(0.3, [0.1, 0.2])
    assert loaded.describe() == merton.describe()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda policy: policy(2.0, [0, 0]), "outside the policy's horizon"),
        (lambda policy: policy(0.0, [0, 0, 0]), "points of 2"),
        (lambda policy: policy([0, 0.1, 0.2], [[0, 0], [0, 0]]), "broadcast"),
        (lambda policy: policy.evaluate(replace(portfolio(2), actions=2), [0.1]), "other sizes"),
        (lambda _: pde.SharedPolicy()(0, [0, 0]), "call fit first"),
        (lambda _: pde.SharedPolicy("best"), "unknown objective"),
        (lambda _: fitted(portfolio(2), []), "scenarios must be a list"),
        (lambda _: fitted(portfolio(2), [[0.1, 0.2]]), "a scenario returned shape"),
        (lambda _: fitted(replace(portfolio(2), utility=lambda x: x), [0.1]), "utility returned"),
        (lambda _: fitted(replace(portfolio(2), utility=lambda x: x[:, 1].log()), [0]), "NaN"),
        (lambda _: replace(portfolio(2), horizon=0), "horizon must be"),
    ],
)
def test_bad_input_names_its_cause(merton, use, message):
    with pytest.raises(InputError, match=message):
        use(merton)
