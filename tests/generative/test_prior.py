import re
import sys
import traceback

import numpy as np
import pandas as pd
import pytest
import torch
from torch.overrides import TorchFunctionMode

from metagen import InputError, MetagenWarning, MetaPrior
from metagen.generative import Default


@pytest.mark.parametrize("method", ["ode", "sde"])
@pytest.mark.parametrize("steps", [None, 5])
def test_columns_come_back_as_they_went_in(prior, rows, steps, method):
    drawn = prior.adapt(rows[:20], steps).sample(500, method=method)
    assert drawn.dtypes.to_dict() == rows.dtypes.to_dict() and list(drawn) == list(rows)
    assert (drawn.ward == 7.5).all() and drawn.dose.min() >= 0
    assert drawn.weight.median() == pytest.approx(rows.weight.median(), abs=1.5)


def test_rows_may_be_an_array_a_tensor_or_a_frame_in_any_order(prior, rows):
    model = prior.adapt(rows[:5])
    expected = model.log_prob(rows)
    for same in (rows.to_numpy(), torch.tensor(rows.to_numpy()), rows.iloc[:, ::-1]):
        np.testing.assert_array_equal(prior.adapt(same[:5]).log_prob(same), expected)


def test_adapting_helps_from_one_row_and_leaves_the_prior_alone(prior, rows):
    before = prior.log_prob(rows[40:])
    one, twenty = (prior.adapt(rows[:n]).log_prob(rows[40:]).mean() for n in (1, 20))
    prior.adapt(rows[:20], steps=3)
    assert before.mean() < one < twenty
    np.testing.assert_array_equal(prior.log_prob(rows[40:]), before)


def test_fractions_in_a_column_of_whole_numbers_get_a_warning(prior, rows):
    with pytest.warns(MetagenWarning, match="'pulse' held whole numbers"):
        prior.adapt(rows[:9].assign(pulse=70.25))


def test_autograd_passes_through_an_adapted_models_modules(prior, rows):
    density, x = prior.adapt(rows[:9]).density, torch.zeros(1, 3, dtype=float, requires_grad=True)

    def log_prob(x):
        u, log_det = density.transform(x)
        return density.start.log_prob(u) + log_det

    assert torch.autograd.gradcheck(log_prob, x + 0.3)


def test_a_rows_score_does_not_depend_on_its_batch(prior, rows):
    model = prior.adapt(rows[:20], steps=10)
    np.testing.assert_allclose(model.log_prob(rows[:2]), model.log_prob(rows)[:2], rtol=1e-12)


def test_rows_with_no_density_keep_their_place(prior, rows):
    odd = rows[:4].assign(dose=[1, -1, np.nan, 1], ward=[7.5, 7.5, 7.5, 8])
    with pytest.warns(MetagenWarning) as caught:
        scores = prior.log_prob(odd)
    assert np.isfinite(scores[0]) and np.isnan(scores[2]) and (scores[[1, 3]] == -np.inf).all()
    assert "empty cell" in str(caught[0].message) and "'dose'" in str(caught[1].message)


@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_units_moves_the_density_by_its_jacobian_alone(fit, seed):
    rng = np.random.default_rng(seed)
    family = {name: rng.normal(0, 2, 3) + rng.gamma(2, size=(50, 3)) for name in "abcdef"}
    scale, shift = 10 ** rng.uniform(-6, 6, 3), rng.normal(0, 100, 3)
    moved = {name: (x + shift) * scale for name, x in family.items()}
    here, there = (fit(f).adapt(f["a"][:9]).log_prob(f["a"][9:]) for f in (family, moved))
    np.testing.assert_allclose(there + np.log(scale).sum(), here, atol=1e-3)


def test_equal_seeds_give_equal_results_and_different_ones_differ(fit, visits, prior, rows):
    jobs = [
        lambda seed: fit(visits, task="patient", seed=seed).log_prob(rows),
        lambda seed: prior.adapt(rows[:20], steps=5, seed=seed).log_prob(rows[:5]),
        lambda seed: prior.sample(9, seed),
        lambda seed: prior.adapt(rows[:20], steps=2).sample(9, seed, "sde"),
        lambda seed: prior.adapt(rows[:20], steps=2).elbo(rows[:5], seed=seed),
    ]
    for job in jobs:
        first = job(1)
        assert np.array_equal(first, job(1)) and not np.array_equal(first, job(2))


def test_parts_can_be_switched_off(fit, visits, rows):
    bare = fit(visits, task="patient", preset=Default(warp=False, flow=False, meta_drift=False))
    layout = bare.adapt(rows[:20]).describe()
    assert (layout["stages"], layout["kernels"]) == (["frame"], 1)


class Strays(TorchFunctionMode):
    """Notes each tensor that metagen makes with no device, outside a module that is then moved."""

    MAKERS = "arange as_tensor empty eye full linspace ones rand.* tensor zeros"

    def __init__(self):
        self.places, self.seen = set(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if re.fullmatch(self.MAKERS.replace(" ", "|"), function.__name__):
            stack = [f for f, _ in traceback.walk_stack(sys._getframe(1))]
            ours = [f.f_code.co_name for f in stack if f.f_globals["__name__"][:8] == "metagen."]
            if stack[0].f_globals["__name__"].startswith("metagen.") and "__init__" not in ours:
                self.seen += 1
                self.places |= set() if "device" in (kwargs or {}) else {ours[0]}
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_device_reaches_every_tensor(fit, visits, rows, preset):
    with Strays() as strays:
        prior = fit(visits, 20 if preset == "default" else 1, "patient", preset=preset)
        model = prior.adapt(rows[:60], steps=1)
        drawn = pd.concat([prior.sample(1), model.sample(1), model.sample(1, method="sde")])
        model.log_prob(drawn), model.elbo(drawn, 32)
    assert strays.seen > 10 and not strays.places


def test_progress_goes_to_stderr(visits, capsys):
    MetaPrior(steps=20).fit(visits, task="patient")
    out, err = capsys.readouterr()
    assert out == "" and "flow" in err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda prior, rows: MetaPrior(preset="best"), "unknown preset 'best'"),
        (lambda prior, rows: MetaPrior(steps=-1), "steps"),
        (lambda prior, rows: MetaPrior(seed=0.5), "seed"),
        (lambda prior, rows: MetaPrior(device="abacus"), "device 'abacus'"),
        (lambda prior, rows: MetaPrior(device="meta"), "device 'meta'.*no values"),
        (lambda prior, rows: MetaPrior(device="mps"), "device 'mps'.*float64"),
        (lambda prior, rows: MetaPrior().sample(1), "not fitted"),
        (lambda prior, rows: MetaPrior().adapt(rows), "not fitted"),
        (lambda prior, rows: MetaPrior().fit({"a": rows, "b": rows[:0]}), "'b'"),
        (lambda prior, rows: MetaPrior().fit({"a": rows}, bounds={"age": (0, 1)}), "'age'"),
        (lambda prior, rows: MetaPrior().fit({"a": rows}, bounds={"dose": (1, 0)}), "low first"),
        (lambda prior, rows: MetaPrior().fit({"a": rows}, bounds={"dose": (1, None)}), "below"),
        (lambda prior, rows: MetaPrior().fit({"a": rows}, resume=True), "checkpoint="),
        (lambda prior, rows: Default(flow="no"), "True or False"),
        (lambda prior, rows: prior.adapt(rows[:0]), "row"),
        (lambda prior, rows: prior.adapt(np.ones((5, 3))), "3 columns"),
        (lambda prior, rows: prior.adapt(rows.drop(columns="pulse")), "pulse"),
        (lambda prior, rows: prior.adapt(rows.assign(weight=np.inf)), "weight"),
        (lambda prior, rows: prior.adapt(rows.assign(dose=-1.0)), "'dose'.*below"),
        (lambda prior, rows: prior.adapt(rows.assign(ward=rows.dose)), "'ward' varies"),
        (lambda prior, rows: prior.sample(10**8), "limit is 10,000,000"),
        (lambda prior, rows: prior.sample(5, method="euler"), "unknown method"),
    ],
)
def test_bad_input_is_refused_with_its_cause(prior, rows, call, message):
    with pytest.raises(InputError, match=message):
        call(prior, rows)


@pytest.mark.parametrize("progress", [True, False])
def test_long_questions_heed_the_priors_progress(visits, monkeypatch, capsys, progress):
    monkeypatch.setattr("metagen.generative.density_law.batch.QUIET_SECONDS", 0)
    prior = MetaPrior(steps=0, progress=progress).fit(visits, "patient")
    prior.adapt(visits[35:45], task="patient").log_prob(visits[35:45])
    assert ("tasks: 2 to do" in capsys.readouterr().err) == progress


def test_inference_mode_changes_no_result(fit, visits, rows):
    def scores():
        return fit(visits, 2, "patient").adapt(rows[:9], steps=2).log_prob(rows[:3])

    with torch.inference_mode():
        found = scores()
    np.testing.assert_array_equal(found, scores())
