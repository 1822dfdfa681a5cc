import pytest
import torch
from scipy.integrate import quad

from metagen.stochastic import girsanov
from metagen.stochastic.processes import Process, Schedule, brownian, ornstein_uhlenbeck
from metagen.stochastic.seeding import generator, normal

SCHEDULE = Schedule(torch.tensor([[0.5], [2.0], [0.7], [1.0]], dtype=torch.float64), horizon=1.5)


def time(s):
    return torch.tensor(s, dtype=torch.float64)


@pytest.mark.parametrize("s", [0.0, 0.3, 0.5, 1.2, 1.5])
def test_the_clock_is_the_integral_of_the_rate(s):
    integral = quad(lambda t: float(SCHEDULE.rate(time(t))), 0, s, points=[0.5, 1])[0]
    assert float(SCHEDULE.clock(time(s))) == pytest.approx(integral, abs=1e-9)


@pytest.mark.parametrize("make", [brownian, ornstein_uhlenbeck])
def test_closed_form_marginals_match_fine_euler_paths(make):
    process, start = make(SCHEDULE), torch.full((20_000, 1), 2.0, dtype=torch.float64)
    times = torch.linspace(0, 1.5, 201, dtype=torch.float64)
    *_, last = Process(process.drift, SCHEDULE).walk(start, times, generator(0))
    direct = process.marginal(time(1.5), start, normal(start.shape, start, generator(1)))
    assert float(direct.mean()) == pytest.approx(float(last.y_next.mean()), abs=0.05)
    assert float(direct.std()) == pytest.approx(float(last.y_next.std()), rel=0.03)


def test_girsanov_weights_shift_the_mean_by_the_change_of_drift():
    volatility, drift = 0.5, 0.4
    dw = normal((100_000, 1), time(0), generator(0))

    def weighted_mean(a):
        return float((girsanov.log_weight(time([a]), dw, 1.0).exp() * volatility * dw[:, 0]).mean())

    assert weighted_mean(drift / volatility) == pytest.approx(drift, abs=0.015)
    assert abs(weighted_mean(drift / volatility**2) - drift) > 0.2  # The paper prints this one.


def test_each_stream_of_a_seed_is_its_own():
    keys = [(0,), (1,), (0, 0), (0, 1), (0, 1, 0)]
    first, again = ([float(normal((), time(0), generator(*key))) for key in keys] for _ in "12")
    assert first == again and len(set(first)) == len(keys)
