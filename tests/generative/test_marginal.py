import numpy as np
import pytest

from metagen.generative.marginal import Marginal

COLUMNS = {
    "normal": (lambda rng: rng.normal(-3, 1e-4, 900), None),
    "skewed": (lambda rng: rng.lognormal(0, 2, 900), None),
    "zeros": (lambda rng: rng.gamma(1, size=900) * (rng.random(900) < 0.4), None),
    "counts": (lambda rng: rng.poisson(2, 900).astype(float), 1.0),
    "tenths": (lambda rng: rng.normal(0, 9, 900).round(1), 0.1),
    "seconds": (lambda rng: 1.7e9 + rng.integers(10**8, size=900), 1.0),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", COLUMNS)
def test_every_point_of_a_cell_decodes_to_its_value_and_cells_keep_their_order(name, seed):
    (make, step), rng = COLUMNS[name], np.random.default_rng(seed)
    x = make(rng)
    marginal = Marginal.fit(0, x, np.arange(900) // 100, step, 0.0 if x.min() >= 0 else None)
    values = np.unique(np.r_[x, 9 * x.max(), x.min() - 50])
    start, end, _ = marginal.cells(values, values)
    assert (start < end).all() and (np.diff(start) > 0).all()
    inside = start + rng.uniform(0.01, 0.99, len(values)) * (end - start)
    np.testing.assert_allclose(marginal.decode(inside), values, rtol=1e-5, atol=1e-5 * x.std())


def test_a_lognormal_column_becomes_nearly_its_logarithm():
    x = np.random.default_rng(0).lognormal(0, 0.8, 2000)
    z = Marginal.fit(0, x, np.arange(2000) // 100, None, 0.0).cells(x, x).start
    assert np.corrcoef(z, np.log(x))[0, 1] > 0.998 > 0.9 > np.corrcoef(x, np.log(x))[0, 1]


def test_a_value_between_two_steps_gets_a_cell_round_itself():
    doses = Marginal(0, 50.0, (0.0, 100.0), (0.0, 1.0))
    values = np.array([50.0, 74.0, 50.001])
    start, end, _ = doses.cells(values, values)
    np.testing.assert_allclose([start, end], [[0.25, 0.49, 0.25], [0.75, 0.99, 0.75]])
