import numpy as np
import pandas as pd
import pytest

from metagen import InputError, MetagenWarning
from metagen.datasets import as_family


def rules_of(columns, schema="auto", holes=0.0, seed=0):
    frame = pd.DataFrame(columns)
    frame = frame.mask(np.random.default_rng(seed).random(frame.shape) < holes)
    fitted = as_family({"all": frame}, schema=schema).schema
    codes = fitted.encode(frame)
    for rule in fitted.rules:
        assert not (rule.excess(codes, fitted.columns) > rule.tolerance).any()
    assert as_family({"all": frame}, schema=fitted.to_json()).schema == fitted
    return fitted.rules


def texts(*arguments, **options):
    return sorted(map(str, rules_of(*arguments, **options)))


@pytest.mark.parametrize("holes", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_sums_shares_and_orders_are_found_among_other_columns(holes, seed):
    rng, n = np.random.default_rng(seed), 1500
    net, tax = rng.gamma(2, 50, n).round(2), rng.gamma(2, 4, n).round(2)
    shares, low = rng.dirichlet([2, 3, 4], n), rng.normal(10, 6, n).round(1)
    columns = {"total": net + tax, **{f"noise{k}": rng.normal(k, 3, n) for k in range(8)}}
    columns |= {"net": net, "low": low, "tax": tax, "high": low + rng.gamma(3, 2, n).round(1)}
    columns |= dict(zip("pqr", shares.T, strict=True))
    found = {str(rule): rule for rule in rules_of(columns, holes=holes, seed=seed)}
    assert sorted(found) == ["low <= high", "net + tax = total", "p + q + r = 1"]
    assert found["net + tax = total"].terms[0] == ("total", 1)
    assert found["p + q + r = 1"].terms[0] == ("r", 1)
    assert max(rule.tolerance for rule in found.values()) < 1e-9


@pytest.mark.parametrize(("total", "digits"), [(1, 2), (100, 0), (100, 1), (1, 4)])
def test_rounded_shares_get_the_tolerance_of_their_rounding(total, digits):
    shares = (total * np.random.default_rng(0).dirichlet([3] * 4, 500)).round(digits)
    (rule,) = rules_of(dict(zip("abcd", shares.T, strict=True)))
    assert str(rule) == f"a + b + c + d = {total}"
    assert rule.tolerance == pytest.approx(2 * 10.0**-digits)


def test_other_kinds_of_sum():
    rng = np.random.default_rng(0)
    a, b, c = rng.poisson([[3], [2], [9]], (3, 400))
    assert texts({"a": a, "b": b, "profit": a - b}) == ["b + profit = a"]
    assert texts({"a": a, "b": b, "s": a + b, "c": c, "t": a + b + c}) == [
        "a + b + c = t",
        "a + b = s",
    ]
    x, y = rng.gamma(2, 9, (2, 400)).astype("f4")
    assert texts({"x": x, "y": y, "z": x + y}) == ["x + y = z"]
    assert texts(dict(zip("abc", np.eye(3)[a % 3].T, strict=True))) == ["a + b + c = 1"]
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 60, 400), "D")
    stay = {"start": start, "nights": c, "end": start + pd.to_timedelta(c, "D")}
    assert texts(stay) == ["start + nights = end"]
    (rule,) = rules_of(
        {"day": start, "seen": start + pd.to_timedelta(rng.integers(99, size=400), "h")}
    )
    assert (str(rule), rule.terms) == ("day <= seen", (("day", 24), ("seen", -1)))


@pytest.mark.parametrize("seed", range(5))
def test_no_rule_is_invented(seed):
    rng, n = np.random.default_rng(seed), 800
    x, y = rng.normal(size=(2, n))
    columns = {"age": rng.uniform(18, 90, n), "pay": rng.uniform(1e3, 1e5, n), "x": x, "y": y}
    columns |= {"near": x + y + rng.normal(0, 0.01, n), "rare": 1 * (rng.random(n) < 0.005)}
    columns |= {f"count{k}": rng.poisson(0.3 + 2 * k, n) for k in range(5)}
    assert texts(columns) == []
    assert (
        texts({"x": x[:12], "above": x[:12] + abs(y[:12]), "sum": x[:12] + y[:12], "y": y[:12]})
        == []
    )


def test_a_chain_keeps_only_its_links_and_one_exception_is_enough():
    a, b, c = np.sort(np.random.default_rng(0).normal(size=(3, 6000)), axis=0)
    assert texts({"a": a, "b": b, "c": c}) == ["a <= b", "b <= c"]
    b[-1] = c[-1] + 1
    assert texts({"a": a, "b": b, "c": c}) == ["a <= b", "a <= c"]


SMALL = {"min temp": [1.0, 2], "max": [3.0, 5], "a-b": [4.0, 7], "wind": ["N", "S"]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("min temp <= max", ["`min temp` <= max"]),
        ("MAX ≥ 2*`min temp` + 0.5", ["2 * `min temp` <= max - 0.5"]),
        ("min temp < max <= a-b", ["`min temp` <= max - 1", "max <= `a-b`"]),
        ("a-b - max == min temp", ["`min temp` + max = `a-b`"]),
        ("max + min temp <= 1e2", ["`min temp` + max <= 100"]),
    ],
)
def test_rules_are_declared_as_text(text, expected):
    assert texts(SMALL, {"rules": [text, text] if "==" in text else [text]}) == expected
    assert all(rule.declared for rule in rules_of(SMALL, {"rules": text}))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max <= min temp", r"row 0 breaks the rule max <= `min temp` \(2 of 2 rows\).*remove"),
        ("max + min temp = 5", "breaks the rule"),
        ("mx <= max", "cannot read the rule 'mx <= max'.*'min temp'"),
        ("max * max <= 3", "cannot read the rule"),
        ("max", "cannot read the rule"),
        ("max >= 0", '"low" and "high"'),
        ("wind <= max", "category 'wind'"),
    ],
)
def test_a_wrong_rule_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        rules_of(SMALL, {"rules": [text]})


def test_a_guess_that_new_training_rows_break_is_given_up_aloud():
    a, b = np.sort(np.random.default_rng(0).exponential(size=(2, 200)), axis=0)
    schema = as_family({"old": {"a": a, "b": b}}, schema="auto").schema
    for given in (schema, schema.to_json()):
        with pytest.warns(MetagenWarning) as caught:
            family = as_family({"new": {"a": [1.5, -1], "b": [0.5, 2]}}, schema=given)
        assert "'a': '-1.0' is below the low" in str(caught[0].message)
        assert "breaks the rule a <= b" in str(caught[1].message)
        assert (len(family["new"]), family.schema.rules, family.schema["a"].low) == (2, (), None)
