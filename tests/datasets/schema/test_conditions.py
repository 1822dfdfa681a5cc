import numpy as np
import pandas as pd
import pytest

from metagen.datasets import Schema, as_family
from metagen.errors import InputError, MetagenWarning


def borrowers(rows=400):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "task": np.arange(rows) % 20,
            "loans": rng.poisson(1, rows),
            "home": rng.choice(["own", "rent", "this or that"], rows),
            "debt": rng.lognormal(8, 1, rows),
            "lender": rng.choice(["North", "South"], rows),
            "house value": rng.lognormal(12, 1, rows),
        }
    )
    table.loc[table.loans == 0, ["debt", "lender"]] = None
    table.loc[table.home != "own", "house value"] = None
    return table


def test_cells_that_do_not_apply_are_detected():
    table = borrowers()
    schema = as_family(table, schema="auto").schema
    assert list(map(str, schema.conditions)) == [
        "debt is empty when loans = 0",
        "lender is empty when loans = 0",
        '`house value` is empty when home = "rent" or "this or that"',
    ]
    codes = schema.encode(table)
    assert (schema.inapplicable(np.nan_to_num(codes)[None])[0] == np.isnan(codes)).all()
    assert not schema.inapplicable(np.full((1, 5), np.nan)).any()
    assert as_family(table, schema=schema.to_json()).schema == schema
    assert str(Schema.from_dict(schema.to_dict())) == str(schema)
    assert not as_family(table, schema={"detected rules": []}).schema.conditions


def test_other_gaps_do_not_hide_a_condition():
    table = borrowers()
    table.loc[::4, "debt"] = None
    assert "detected rule: debt is empty when loans = 0" in str(
        as_family(table, schema="auto").schema
    )


def test_gaps_at_random_or_by_task_show_no_condition():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.integers(0, 4, (600, 30))).add_prefix("q")
    table = table.mask(rng.random(table.shape) < 0.4).assign(task=np.arange(600) % 20)
    table["coastal"] = table.task < 4
    table["sunshine"] = np.where(table.coastal, np.nan, rng.random(600))  # Four stations lack it.
    assert not as_family(table, schema="auto").schema.conditions


def test_a_condition_can_be_declared_on_few_rows():
    few = borrowers(12)
    assert not as_family(few, schema="auto").schema.conditions
    schema = as_family(few, schema={"rules": "Debt is empty when loans = 0"}).schema
    (condition,) = schema.conditions
    assert (condition.column, condition.codes, condition.declared) == ("debt", (0,), True)
    with pytest.raises(InputError, match="breaks the rule debt is empty"):
        as_family(few.fillna({"debt": 1.5}), schema=schema)


def test_a_refuted_condition_is_given_up():
    schema = as_family(borrowers(), schema="auto").schema
    with pytest.warns(MetagenWarning, match="breaks the rule lender is empty"):
        family = as_family(borrowers().fillna({"lender": "North"}), schema=schema)
    assert len(family.schema.conditions) == 2


@pytest.mark.parametrize("ending", ["home = boat", "loans = many", "cars = 0", "debt = 0"])
def test_a_wrong_condition_is_refused(ending):
    with pytest.raises(InputError, match="the rule 'debt is empty when"):
        as_family(borrowers(), schema={"rules": [f"debt is empty when {ending}"]})
