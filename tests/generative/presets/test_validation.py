"""Copies of rows, fits that are cut short, and the caller's grad mode."""

import numpy as np
import pandas as pd
import pytest
import torch

import metagen
from metagen.generative import Default, Diffusion, Paper
from metagen.generative.mixture import Mixture
from metagen.generative.presets.validation import Split, thinned
from metagen.stochastic.processes import Schedule, brownian
from metagen.stochastic.seeding import generator


def distinct(codes):
    x = codes + np.random.default_rng(1).uniform(-0.5, 0.5, codes.shape)
    return Split.of(torch.tensor(x), generator(0), torch.tensor(codes)).distinct


def test_equal_rows_are_copies_unless_chance_explains_them():
    rng = np.random.default_rng(0)
    assert distinct(np.tile(rng.normal(0, 30, (20, 2)).round(), (2, 1))) == 20
    assert distinct(rng.normal(0, 1, (200, 2)).round()) == 200
    assert distinct(rng.poisson(0.5, (200, 3)).astype(float)) == 200


def test_thinning_keeps_the_weight_of_a_frequent_row():
    x = torch.tensor([[0.1], [0.7], [0.7], [0.7], [1.9], [2.3]], dtype=torch.float64)
    assert thinned(x, x)[0].equal(x)
    assert thinned(x.repeat(3, 1), x.repeat(3, 1))[0].sort(0).values.equal(x)


@pytest.mark.parametrize("schema", ["auto", None])
def test_repeated_rows_keep_intervals_honest(schema):
    rng = np.random.default_rng(0)
    task = np.repeat(np.arange(12), 60)
    values = (100 * rng.normal(rng.normal(size=(12, 2))[task], 1)).round()
    table = pd.DataFrame(values, columns=["a", "b"]).assign(task=task)
    prior = metagen.MetaPrior(steps=30, preset="flow", progress=False)
    prior.fit(table, "task", schema=schema)
    rows = pd.DataFrame(rng.normal(0, 100, (320, 2)).round(), columns=["a", "b"])
    few = (100 * (rows[:20] - rows[:20].mean()) / rows[:20].std()).round()  # A typical draw.
    once = prior.adapt(few).log_prob(rows[20:]).mean()
    for copies in (2, 5):
        model = prior.adapt(pd.concat([few] * copies))
        assert model.log_prob(rows[20:]).mean() == pytest.approx(once, abs=0.03)
    found = model.predict(rows[20:], "b")
    assert rows.b[20:].between(found.low, found.high).mean() > 0.85


def test_too_few_steps_give_a_warning(fit):
    with pytest.warns(metagen.MetagenWarning, match="^steps= cut the fit short: after 20 steps"):
        fit(metagen.datasets.load("shapes", tasks=6, rows=40), 20)


def test_a_diffusions_divergence_holds_in_inference_mode():
    with torch.inference_mode():
        base = brownian(Schedule.constant(torch.tensor(0.7)))
        model = Diffusion(Mixture.standard(1), lambda s, y: -0.8 * y, base)
        x = torch.tensor([[0.5]])
        assert float(model.log_prob(x)) == pytest.approx(-0.8, abs=0.02)
        assert float(model.elbo(x, 20_000, generator(0)).mean()) == pytest.approx(-0.81, abs=0.02)


@pytest.mark.parametrize("preset", ["flow", "diffusion", Paper(meta_prior=False, paths=2)], ids=str)
def test_inference_mode_changes_no_result(fit, preset, tmp_path):
    family = metagen.datasets.load("gaussians", tasks=4, rows=12)

    def scores():
        fit(family, 10, preset=preset).adapt(family["1"], 2).save(tmp_path / "model")
        model = metagen.load(tmp_path / "model")
        return model.log_prob(family["2"]), model.elbo(family["2"], 32).value

    expected = scores()
    with torch.inference_mode():
        np.testing.assert_allclose(scores(), expected, rtol=1e-6)


def test_stacking_and_attractors_name_one_option():
    assert Default(stacking=False) == Default(attractors=False) != Default()
    assert Default().stacking and not Default(attractors=False).stacking
    with pytest.raises(metagen.InputError, match="stacking must be True or False"):
        Default(stacking="no")
