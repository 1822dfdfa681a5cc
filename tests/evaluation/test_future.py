"""With time, `compare` and `evaluate` score each task's future, and nothing else."""

import numpy as np
import pytest

from metagen import InputError, MetagenWarning, compare, evaluate
from metagen.datasets import as_family
from metagen.evaluation.holdout import HoldOut


def test_every_row_that_is_scored_is_later_than_every_row_seen(growth):
    doubled = growth.sample(frac=1.5, replace=True, random_state=0)  # Shuffled, with tied times.
    family = as_family(doubled, "chick", time="day")
    split = HoldOut.of(family, (1, 2), None, np.random.default_rng(0))
    cases = split.cases(np.random.default_rng(0))
    day = family.schema.find("day")
    for seen, shots in zip(cases.seen, (1, 2), strict=True):
        for task, record in enumerate(split.held_out):
            past = seen.codes[seen.owners == task, day]
            future = cases.asked.codes[cases.asked.owners == task, day]
            assert len(past) == shots
            assert sorted(future) == sorted(record[record[:, day] > past.max(), day])


def test_compare_sets_forecasts_beside_the_last_value_and_a_mixed_model(growth):
    result = compare(growth, task="chick", time="day", steps=40, progress=False)
    assert (result.shots, result.job, result.columns.names) == ((1, 2), "forecast", ("weight",))
    errors = {name: scores[:, -1].mean() for name, scores in result.scores.items()}
    assert list(errors) == ["metagen", "last value", "mixed model"]
    assert max(errors["metagen"], errors["mixed model"]) < errors["last value"] / 4
    assert str(result).startswith("Forecast error of weight on 12 held-out tasks of 48")


def test_a_prior_is_scored_on_the_later_halves_as_its_models_are(growth, growth_prior):
    records = growth[:72]
    late = records.groupby("chick").cumcount() >= 3
    train = as_family(growth[72:], "chick", time="day")
    result = evaluate(growth_prior, records[::-1], train=train)
    assert result.rows == 36
    assert result.forecast_error["last value"] == pytest.approx(1)
    assert max(result.forecast_error["metagen"], result.forecast_error["mixed model"]) < 0.25
    assert 0.6 < result.coverage <= 1
    assert "  mixed model" in str(result)

    models = growth_prior.adapt(records[~late], task="chick")
    with pytest.warns(MetagenWarning, match="left out 36 rows"):
        same = evaluate(models, records)
    assert same.bits_per_dim == pytest.approx(result.bits_per_dim, rel=1e-4)


def test_one_record_is_scored_only_on_its_future(growth, growth_prior):
    record = growth[:6].drop(columns="chick")
    assert evaluate(growth_prior.adapt(record[:3]), record[3:]).rows == 3
    with pytest.raises(InputError, match="no row is later"):
        evaluate(growth_prior.adapt(record[3:]), record[:3])
    with pytest.raises(InputError, match="two times"):
        evaluate(growth_prior, record[:1])
    with pytest.raises(InputError, match="must be a TaskFamily"):
        evaluate(growth_prior, record, train=growth)
