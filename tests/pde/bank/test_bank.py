"""The path bank, against finite differences and closed forms."""

import math
from dataclasses import replace

import pytest
import torch

from experiments.common.references import linear_family, relative_error
from metagen import InputError, MetagenWarning, pde
from metagen.pde import problems

FAMILY = pde.DriftFamily.polynomial()
AFFINE = pde.DriftFamily.polynomial(1, low=-1, high=1)
SQUARE = pde.Equation(1, initial=lambda x: x.square().sum(-1))


def driftless(dim):
    return problems.random_linear(dim, [0, 0, 0])


def second_moment(c, t, x):
    """E X_t² for dX = (c₀ + c₁X) dt + dW."""
    c0, c1 = c.double().unbind(-1)
    mean = x * (c1 * t).exp() + c0 * (c1 * t).expm1() / c1
    return mean**2 + (2 * c1 * t).expm1() / (2 * c1)


@pytest.fixture(scope="module")
def bank():
    return pde.PathBank(SQUARE, AFFINE, 0.5, [0.4], paths=8000)


def test_the_finite_difference_reference_matches_a_closed_form():
    c, x = torch.tensor([0.7, 0.5, 0.0]), torch.tensor([[0.3, -0.2]])
    mean, variance = x * math.exp(0.125) + 1.4 * math.expm1(0.125), math.expm1(0.25)
    exact = (mean.sin() * math.exp(-variance / 2)).sum()
    assert linear_family(c, [0.25], x).item() == pytest.approx(exact.item(), abs=2e-5)


@pytest.mark.parametrize("dim", [1, 10])
def test_the_paper_family_is_solved_within_the_error_bars(dim):
    x, c = torch.linspace(0.1, 0.6, 2 * dim).reshape(2, dim), FAMILY.sample(20, seed=1)
    truth = torch.cat([linear_family(row, [0.25], x) for row in c])
    solution = pde.PathBank(driftless(dim), FAMILY, 0.25, x).solve(c)
    assert solution.value.shape == solution.ess.shape == (20, 2) and solution.sound.all()
    assert relative_error(solution.value, truth) < 0.004
    assert ((solution.value - truth).abs() < 4 * solution.stderr + 1e-3 * truth).all()


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_error_bars_match_the_spread_over_seeds():
    c = torch.tensor([[0.9, 0.8], [-0.7, -0.3]])
    banks = [pde.PathBank(SQUARE, AFFINE, 0.5, [0.4], paths=500, seed=s) for s in range(25)]
    answers = [each.solve(c) for each in banks]
    scores = torch.stack(
        [(a.value[:, 0] - second_moment(c, 0.5, 0.4)) / a.stderr[:, 0] for a in answers]
    )
    assert 0.7 < scores.square().mean().sqrt() < 1.4 and (scores == 0).sum() < 5  # Few are flagged.


def test_the_learned_base_beats_any_one_drift():
    x, c = torch.full((10,), 0.35), FAMILY.sample(100, seed=1)

    def worst_ess(base):
        return (
            pde.PathBank(driftless(10), FAMILY, 0.25, x, paths=1000, base=base).solve(c).ess.min()
        )

    with pytest.warns(MetagenWarning, match="cannot serve"):
        brownian, middle = worst_ess([0, 0, 0]), worst_ess([0.5, 0.5, 0.5])
    assert worst_ess(None) > 1.5 * max(brownian, middle)


def test_a_drift_function_agrees_with_its_coefficients(bank):
    by_function = bank.solve(drift=lambda t, x: 0.3 - 0.6 * x)
    assert by_function.value.item() == pytest.approx(bank.solve([0.3, -0.6]).value.item(), 1e-4)


def test_a_drift_outside_the_family_and_a_new_payoff(bank):
    """With the drift tanh x, X_t is an even mixture's tilt, and E X_t = x + t tanh x."""
    solution = bank.solve(drift=lambda t, x: x.tanh(), payoff=lambda x: x[..., 0])
    exact = 0.4 + 0.5 * math.tanh(0.4)
    assert solution.value.item() == pytest.approx(exact, abs=4 * solution.stderr.item() + 5e-4)


def test_gradients_match_the_closed_form_and_calibrate(bank):
    c = torch.tensor([0.3, -0.6], requires_grad=True)
    (found,) = torch.autograd.grad(bank.solve(c).value.sum(), c)
    (exact,) = torch.autograd.grad(second_moment(c, 0.5, 0.4), c)
    assert torch.allclose(found, exact, rtol=0.05)


def test_options_with_a_barrier_and_state_dependent_volatility():
    rate = math.log(1.1)
    equation = pde.Equation(
        1,
        terminal=lambda x: (x[..., 0] - 50).relu(),
        horizon=1.0,
        volatility=pde.Geometric(0.5),
        rate=rate,
        domain=pde.Box(45.0, math.inf),
    )
    growth = pde.DriftFamily([lambda t, x: x], 0, 0.2)
    solution = pde.PathBank(equation, growth, x=[50.0], paths=30_000).solve([rate])
    assert solution.value.item() == pytest.approx(5.477, abs=4 * solution.stderr.item())
    assert solution.stderr < 0.15


def test_reflecting_walls_settle_to_the_stationary_law():
    """Between the walls, the drift c leaves a density in proportion to exp(2cx)."""
    equation = pde.Equation(1, initial=lambda x: x, domain=pde.Box(0.0, 1.0, walls="reflecting"))
    low, high = (
        pde.PathBank(equation, pde.DriftFamily.polynomial(0), 2.0, [0.2]).solve(1).interval(0.999)
    )
    assert 0.6 < low < 1 / (1 - math.exp(-2)) - 1 / 2 < high < 0.71


def test_time_runs_backwards_in_an_initial_value_equation():
    """Paths feel the drift c·t·x at t − s, which sets the variance that they gather."""
    family = pde.DriftFamily([lambda t, x: t * x], 0, 1)
    solution = pde.PathBank(SQUARE, family, 1.0, [0.0], paths=8000).solve([1.0])
    s = torch.linspace(0, 1, 1001)
    right, reversed_ = (torch.trapezoid(e.exp(), s) for e in (s**2, 1 - s**2))
    assert abs(solution.value - right) < 4 * solution.stderr < abs(solution.value - reversed_)


def test_a_far_scenario_is_flagged_or_simulated_afresh(bank):
    c = torch.tensor([[0.2, 0.1], [12.0, 0.1]])
    with pytest.warns(MetagenWarning, match="cannot serve 1 of 2"):
        flagged = bank.solve(c)
    assert flagged.sound.tolist() == [[True], [False]] and flagged.stderr[1].isinf()
    fresh = bank.solve(c, fresh=True)
    assert fresh.sound.all() and fresh.value[0] == flagged.value[0]
    assert torch.allclose(fresh.value[:, 0].double(), second_moment(c, 0.5, 0.4), rtol=0.03)


def test_no_answer_that_is_called_sound_is_wrong(bank):
    c = pde.DriftFamily.polynomial(1, -8, 8).sample(300)
    with pytest.warns(MetagenWarning):
        solution = bank.solve(c)
    truth, sound = second_moment(c, 0.5, 0.4)[:, None], solution.sound
    assert 20 < sound.sum() < 280
    assert ((solution.value - truth).abs() < 5 * solution.stderr + 0.03 * truth)[sound].all()


def test_exploding_drifts_are_flagged():
    exploding = pde.PathBank(driftless(1), FAMILY, 1.0, [0.6], paths=1000)
    with pytest.warns(MetagenWarning, match="explode"):
        solution = exploding.solve([[0.1, 0.1, 0.0], [1.0, 1.0, 1.0]])
    assert solution.sound.tolist() == [[True], [False]]


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_a_growing_payoff_in_a_tail_that_few_paths_reach():
    mean = pde.Equation(1, initial=lambda x: x[..., 0])
    bank = pde.PathBank(mean, AFFINE, 5.0, [0.5], seed=2)
    c = torch.cat([torch.tensor([[-0.856, 0.916]]), AFFINE.sample(200)])
    solution, (c0, c1) = bank.solve(c), c.T[..., None]
    truth = 0.5 * (5 * c1).exp() + c0 * (5 * c1).expm1() / c1
    low, high = solution.interval(0.999)
    assert ((low < truth) & (truth < high)).all() and solution.sound.float().mean() > 0.6
    low, high = bank.solve(c[0], fresh=True).interval(0.999)
    assert -47 < low < truth[0] < high < -36  # The truth is −41.4.


def test_even_weights_do_not_hide_a_payoff_that_is_heavy_tailed_or_never_paid(bank):
    for payoff in (lambda x: (7 * x).exp(), lambda x: (x > 6).to(x)):
        with pytest.warns(MetagenWarning, match="where few paths went"):
            solution = bank.solve([0.0, 0.0], payoff=payoff)
        assert solution.ess > 2000 and not solution.sound


def test_a_short_event_in_the_basis_and_a_cycle_in_the_rate():
    family = pde.DriftFamily([lambda t, x: 2.0 * ((t > 3.3) & (t < 3.35))], -1, 1)
    equation = pde.Equation(
        1,
        terminal=lambda x: x[..., 0],
        horizon=14.0,
        rate=lambda t, x: 0.05 + 0.03 * (2 * math.pi * t).cos(),
    )
    solution = pde.PathBank(equation, family, x=[1.0], paths=200).solve([0.8])
    assert solution.value.item() == pytest.approx(1.08 * math.exp(-0.7), rel=2e-3)


def test_a_drift_that_jumps_between_the_banks_nodes_needs_breaks():
    def drift(t, x):
        return 5.0 * ((t >= 0.3) & (t < 0.32))

    mean = pde.Equation(1, terminal=lambda x: x[..., 0], horizon=1.0)
    with pytest.warns(MetagenWarning, match="breaks"):
        assert not pde.PathBank(mean, AFFINE, x=[0.0], paths=500).solve(drift=drift).sound
    bank = pde.PathBank(replace(mean, breaks=[0.3, 0.32]), AFFINE, x=[0.0], paths=2000)
    solution = bank.solve(drift=drift)
    assert solution.value.item() == pytest.approx(0.1, abs=4 * solution.stderr.item() + 1e-3)


def test_seeds():
    def value(seed):
        return pde.PathBank(SQUARE, AFFINE, 0.5, [0.4], paths=200, seed=seed).solve([0, 0]).value

    assert value(1) == value(1) != value(2)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda bank: bank.solve([1.0, 2.0, 3.0]), r"needs \(2,\) or \(scenarios, 2\)"),
        (lambda bank: bank.solve([math.nan, 0.0]), "NaN"),
        (lambda bank: bank.solve(), "either coefficients or drift"),
        (lambda bank: bank.solve(drift=lambda t, x: x.repeat(1, 2)), "drift returned shape"),
        (lambda _: pde.DriftFamily([]), "basis must be"),
        (lambda _: pde.DriftFamily.polynomial(2, [0, 0]), "low has shape"),
        (lambda _: pde.DriftFamily.polynomial(2, 1, 0), "exceeds high"),
        (lambda _: pde.PathBank(SQUARE, AFFINE, [0.1, 0.2], [0.0]), "one time"),
        (lambda _: pde.PathBank(SQUARE, AFFINE, x=[0.0]), "the time t="),
        (lambda _: pde.PathBank(SQUARE, AFFINE, 1, [0.0], paths=10**9), "the limit is"),
        (lambda _: pde.PathBank(problems.hjb(1), AFFINE, 0, [0.0]), "linear parabolic"),
        (
            lambda _: pde.PathBank(replace(SQUARE, obstacle=lambda t, x: 0.0), AFFINE, 1, 0),
            "no obstacle",
        ),
        (lambda _: pde.PathBank(AFFINE, SQUARE, 1, [0.0]), "and then a pde.DriftFamily"),
        (
            lambda _: pde.PathBank(pde.Equation(1, initial=abs, volatility=0), AFFINE, 1, 0),
            "singular",
        ),
    ],
)
def test_bad_input_names_its_cause(bank, use, message):
    with pytest.raises(InputError, match=message):
        use(bank)
