from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from metagen.datasets import Field, as_family, load


def detected(schema="auto", **columns):
    table = pd.DataFrame(columns)
    return as_family(table.assign(task=np.arange(len(table)) % 10), schema=schema).schema


@pytest.mark.parametrize("seed", range(5))
def test_values_must_reach_one_to_be_bounded_by_it(seed):
    rng = np.random.default_rng(seed)
    schema = detected(length=rng.normal(0.65, 0.1, 200).clip(max=0.99), u=rng.random(200))
    assert (schema["length"].high, schema["u"].high) == (None, 1)


@pytest.mark.parametrize("names", [[f"q{j}" for j in range(8)], list("abcdefgh")])
def test_the_items_of_a_scale_share_their_range(names):
    rng = np.random.default_rng(0)
    items = {
        name: np.r_[1, 6, rng.normal(mean, 1.1, 200).round().clip(1, 6)]
        for name, mean in zip(names, np.linspace(2.5, 4.8, 8), strict=True)
    }
    assert {(f.low, f.high) for f in detected(**items).fields} == {(1, 6)}


def test_counts_are_not_taken_for_a_scale():
    rng = np.random.default_rng(0)
    schema = detected(**{f"n{j}": rng.poisson(1.5, 200) for j in range(12)})
    assert {field.high for field in schema.fields} == {None}


def test_columns_that_only_grow_together_have_no_order():
    rng = np.random.default_rng(0)
    week = rng.integers(2, 13, 800)
    feed = week**2 * rng.uniform(0.9, 1.6, 800)
    whole = rng.lognormal(3, 1, 800)
    part = whole * np.where(rng.random(800) < 0.05, 1, rng.beta(1, 8, 800))
    assert not detected(week=week, feed=feed).rules
    assert list(map(str, detected(part=part, whole=whole).rules)) == ["part <= whole"]


def test_a_few_long_decimals_show_no_coarser_step():
    assert load("countries").schema["life_expectancy"].step == 1e-5


@pytest.mark.parametrize("step", [50, 1000])
def test_a_cell_between_two_steps_is_read_as_it_is(step):
    field = detected(dose=np.arange(200) % 9 * step)["dose"]
    codes = field.encode([74, step + 1, step + 0.01])
    assert field.step == step and codes.tolist() == [74, step + 1, step + 0.01]
    assert field.breaks(codes)["step"].all()


@pytest.mark.parametrize(("factor", "shift"), [(1.5, 0), (1, 0), (2, 0.5), (0.1, 3), (3, 1)])
def test_a_strict_order_of_integers_keeps_exactly_its_pairs(factor, shift):
    pairs = np.mgrid[0:30, 0:30].reshape(2, -1).T
    inside = 10 * pairs[:, 0] < round(10 * factor) * pairs[:, 1] + round(10 * shift)
    a, b = pairs[inside].T
    (rule,) = detected(
        {"rules": [f"a < {factor} * b + {shift}"], "detected rules": []}, a=a, b=b
    ).rules
    assert ((rule.excess(pairs, ["a", "b"]) <= rule.tolerance) == inside).all()


def test_long_decimal_ids_stay_apart():
    ids = [Decimal(123456789012345678 + k) for k in range(3)]
    field = detected(store_id=ids * 10)["store_id"]
    assert field.decode(field.encode(ids)).tolist() == ids
    merged = Field("store_id", "category", levels=(float(ids[0]),))  # As format 2 has it.
    assert merged.encode(ids).tolist() == [0, 0, 0]


def test_full_width_letters_are_the_same_level():
    assert detected(c=["ABC", "ＡＢＣ", "ABC", "m²", "m2"] * 4)["c"].levels == ("ABC", "m2", "m²")
    old = Field("c", "category", levels=("ABC", "ＡＢＣ"))
    assert old.encode(["ＡＢＣ", "ABC"]).tolist() == [1, 0]


def test_bytes_are_text():
    assert detected(c=[b"red", "grün".encode()] * 5)["c"].levels == ("grün", "red")
    old = Field("c", "category", levels=(str("grün".encode()), "b'red'"))
    assert old.encode(["red", "grün", b"red"]).tolist() == [1, 0, 1]
