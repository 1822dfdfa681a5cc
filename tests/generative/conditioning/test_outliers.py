import numpy as np
import pandas as pd
import pytest
from scipy import stats

from metagen import MetagenWarning


@pytest.mark.parametrize("name", ["gaussian", "mixed_model", "flow_model"])
def test_p_values_are_uniform_on_the_models_own_rows_with_gaps(request, name):
    model = request.getfixturevalue(name)
    rows = model.sample(600, seed=5)
    rows = rows.mask(np.random.default_rng(0).random(rows.shape) < 0.2)
    p_values = model.outliers(rows).p_value
    # The 1% point for 600 rows that are ranked among 1,024.
    limit = 1.63 * (1 / 600 + 1 / 1024) ** 0.5
    if name == "mixed_model":  # It ranks among the family's held-out rows, which have other gaps.
        limit = 0.15
    assert stats.kstest(p_values, "uniform").statistic < limit
    assert (p_values < 0.05).mean() == pytest.approx(0.05, abs=0.025)


def test_a_cell_that_is_ordinary_alone_but_wrong_for_its_row(gaussian):
    rows = pd.DataFrame(
        {"x": [1.5, 1.5, np.nan], "y": [-1.5, 1.5, np.nan], "z": [1.5, 1.5, np.nan]}
    )
    found = gaussian.outliers(rows.set_axis([7, 8, 9]))
    assert found.p_value[7] < 1e-3 and found.column[7] == "y" and found.p_value[8] > 0.1
    assert found.p_value[9] == 1 and pd.isna(found.column[9])


def test_a_wrong_level_an_unseen_one_and_a_broken_sum_are_found(mixed_model):
    row = {"size": 6.8, "tip": 0.0, "food": 6, "drink": 5, "items": 11, "large": True}
    row |= {"bag": "paper", "till": mixed_model.rows.till.mode()[0]}
    rows = pd.DataFrame([row, row | {"large": False}, row | {"bag": "box"}, row | {"items": 12}])
    with pytest.warns(MetagenWarning, match="1 of 4 rows break the rule"):
        found = mixed_model.outliers(rows)
    assert found.column[1:3].tolist() == ["large", "bag"]
    assert found.column[3] == "items"
    assert found.p_value[1:].max() < 0.02 and found.p_value[1:].max() < found.p_value[0]


def test_a_wrong_total_is_blamed_when_its_parts_are_empty(mixed_model, new_shop):
    found = mixed_model.outliers(new_shop[:6].assign(food=None, drink=None, items=45))
    assert (found.column == "items").all() and found.p_value.max() < 0.01
