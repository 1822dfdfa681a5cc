import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from metagen import InputError, MetagenWarning, evaluate
from metagen.datasets import Field, Schema
from metagen.evaluation.scores import bits_per_dim

ENTROPY = math.log2(2 * math.pi * math.e) / 2  # of a standard normal, in bits


def normal(rows, seed=1):
    return np.random.default_rng(seed).standard_normal((rows, 2))


class Gaussian:
    """A model whose every score is known: N(mean, scale²) in each of two columns."""

    schema = columns = None
    working_schema = Schema((Field("0", "number"), Field("1", "number")))

    def __init__(self, mean=0.0, scale=1.0):
        self.law = stats.norm(mean, scale)
        self.rows = mean + scale * normal(20, seed=99)

    def sample(self, n, seed):
        return self.law.rvs((n, 2), np.random.default_rng(seed))

    def log_prob(self, rows):
        return self.law.logpdf(rows).sum(1)


class Copier(Gaussian):
    def __init__(self, blur):
        super().__init__()
        self.blur = blur

    def sample(self, n, seed):
        return np.random.default_rng(seed).choice(self.rows, n) + self.blur * normal(n, seed)


def test_the_true_model_scores_its_entropy_and_the_floor():
    result = evaluate(Gaussian(), normal(1000))
    assert result.rows == 1000
    # −log p is half a χ² with two degrees of freedom, plus a constant: its variance is 1.
    assert result.bits_per_dim_stderr == pytest.approx(1 / (2 * math.log(2) * 1000**0.5), rel=0.1)
    assert abs(result.bits_per_dim - ENTROPY) < 3 * result.bits_per_dim_stderr
    assert result.wasserstein2_method == "exact"
    assert result.wasserstein2 == pytest.approx(result.wasserstein2_floor, rel=0.25)
    assert result.coverage == pytest.approx(0.9, abs=0.02)
    assert result.nearest_row == pytest.approx(result.nearest_row_real, rel=0.1)
    assert result.copies == result.copies_real == 0


def test_a_wrong_model_scores_its_cross_entropy_and_its_distance():
    result = evaluate(Gaussian(mean=2), normal(6000))
    assert abs(result.bits_per_dim - ENTROPY - 2 / math.log(2)) < 3 * result.bits_per_dim_stderr
    assert result.wasserstein2_method == "sliced"
    assert result.wasserstein2 == pytest.approx(math.hypot(2, 2), rel=0.03)
    assert result.wasserstein2_floor < 0.15


@pytest.mark.parametrize(("blur", "copies"), [(0, 1), (0.01, 0)])
def test_copying_is_revealed_even_when_blurred(blur, copies):
    result = evaluate(Copier(blur), normal(200))
    assert result.nearest_row < result.nearest_row_real / 10
    assert (result.copies, result.copies_real) == (copies, 0)


def test_scoring_the_rows_seen_is_revealed():
    model = Gaussian()
    with pytest.warns(MetagenWarning, match="flatter"):
        assert evaluate(model, model.rows).copies_real == 1


def test_a_change_of_units_moves_the_bits_alone():
    before = evaluate(Gaussian(), normal(100)).to_dict()
    after = evaluate(Gaussian(1e6, 8), 1e6 + 8 * normal(100)).to_dict()
    assert after == pytest.approx(before | {"bits_per_dim": before["bits_per_dim"] + 3})


def test_a_spike_at_each_integer_earns_no_bits():
    model = Gaussian(scale=0.2)
    model.working_schema = Schema((Field("0", "integer"), Field("1", "integer")))
    bits, stderr = bits_per_dim(model, np.zeros((2000, 2)))
    truth = (math.log(0.2 * math.sqrt(2 * math.pi)) + (1 / 12) / (2 * 0.2**2)) / math.log(2)
    assert abs(bits - truth) < 3 * stderr
    assert bits > 0 > -model.log_prob(np.zeros((1, 2)))


def test_a_fitted_model_is_scored_by_name_and_by_seed(family, prior):
    few, rest = np.split(family["task 0"], [10])
    model = prior.adapt(few)
    result = evaluate(model, rest)
    assert result == evaluate(model, pd.DataFrame(rest, columns=family.columns).iloc[:, ::-1])
    assert result != evaluate(model, rest, seed=1)
    assert result.bits_per_dim < evaluate(prior, rest).bits_per_dim
    for number in (result.bits_per_dim, result.wasserstein2_floor, result.nearest_row_real):
        assert f"{number:.3f}" in str(result)


def test_a_prior_has_no_rows_to_copy(family, prior):
    result = evaluate(prior, family["task 0"])
    assert result.nearest_row is result.copies is None
    assert "copies" not in str(result)


def test_an_impossible_row_gives_infinite_bits_and_strict_json():
    model = Gaussian()
    model.law = stats.uniform(-1, 2)
    result = evaluate(model, normal(50))
    assert result.bits_per_dim == math.inf
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["bits_per_dim"] is None


def test_a_row_with_an_empty_cell_is_left_out_aloud():
    with pytest.warns(MetagenWarning, match="1 of 21"):
        result = evaluate(Gaussian(), np.vstack([normal(20), [0, np.nan]]))
    assert result == evaluate(Gaussian(), normal(20))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (np.ones((1, 2)), "at least 2"),
        (np.ones((5, 3)), "3 columns"),
        (np.full((5, 2), np.inf), "infinit"),
        (pd.DataFrame({"weight": [1.5, 2.5], "age": [3, 4]}), "cost"),
    ],
)
def test_bad_rows_are_refused(prior, rows, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(prior, rows)


def test_what_is_no_model_is_refused():
    for wrong in ("model.safetensors", pd.DataFrame(normal(5))):
        with pytest.raises(InputError, match="expected a MetaPrior or a TaskModel"):
            evaluate(wrong, normal(5))


@pytest.mark.parametrize("mean", [0, 1])
def test_the_error_bar_of_the_distance_is_its_scatter_over_fresh_rows(mean):
    results = [evaluate(Gaussian(mean), normal(120, 100 + seed), seed) for seed in range(40)]
    scatter = np.std([result.wasserstein2 for result in results])
    assert 0.7 < np.mean([result.wasserstein2_stderr for result in results]) / scatter < 1.6


class Coin:
    """A level that is "b" with some chance, and a unit normal whose mean is 0 or `shift` by it."""

    schema = Schema((Field("k", "category", levels=("a", "b")), Field("x", "number")))
    rows = ()

    def __init__(self, chance=0.5, shift=3):
        self.chance, self.shift = chance, shift

    def sample(self, n, seed):
        rng = np.random.default_rng(seed)
        k = rng.random(n) < self.chance
        return self.schema.decode(np.column_stack([k, rng.normal(self.shift * k)]))

    def log_prob(self, rows):
        k, x = self.schema.encode(rows).T
        number = np.nan_to_num(stats.norm.logpdf(x - self.shift * k))
        return np.log(np.where(k, self.chance, 1 - self.chance)) + number


def test_on_mixed_rows_with_empty_cells_only_the_true_model_reaches_the_floors():
    rows = Coin().sample(900, seed=7)
    rows.loc[::3, "x"] = np.nan
    true, skewed, mirrored = (evaluate(m, rows) for m in (Coin(), Coin(0.8), Coin(shift=-3)))
    assert abs(true.bits_per_dim - (3 + 2 * ENTROPY) / 5) < 3 * true.bits_per_dim_stderr < 0.08
    assert true.wasserstein2 < 1.4 * true.wasserstein2_floor < mirrored.wasserstein2 / 3
    assert true.coverage == pytest.approx(0.9, abs=0.03)
    assert true.level_distance < 0.06 and skewed.level_distance == pytest.approx(0.3, abs=0.05)
    assert "level shares" in str(true)


def test_a_model_with_a_schema_is_scored_on_every_row_and_on_new_levels(shops, shop_prior):
    few, rest = shops["shop 0"][:20], shops["shop 0"][20:].astype({"till": object})
    rest.loc[20, "till"] = "never seen"
    model = shop_prior.adapt(few)
    result = evaluate(model, rest, seed=None)
    assert result.rows == 60 and result.bits_per_dim < evaluate(shop_prior, rest).bits_per_dim
    assert result.copies < 0.01 < result.nearest_row


@pytest.mark.parametrize("names", [("family", "prior"), ("shops", "shop_prior")])
def test_many_tasks_are_each_scored_by_their_own_model(names, request):
    family, prior = map(request.getfixturevalue, names)
    parts = [
        pd.DataFrame(family[k], columns=family.columns).assign(site=k) for k in list(family)[:4]
    ]
    table = pd.concat(parts)
    few = table.groupby("site").cumcount() < 10
    models = prior.adapt(table[few], task="site")
    right = evaluate(models, table[~few])
    wrong = evaluate(models, table[~few].assign(site=lambda t: t.site.to_numpy()[::-1]))
    assert right.rows == (~few).sum()
    assert right.bits_per_dim < wrong.bits_per_dim - 0.2
    assert right.wasserstein2 < 1.3 * right.wasserstein2_floor
