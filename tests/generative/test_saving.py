import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import metagen
from metagen import InputError, MetaPrior, storage
from metagen.generative import Default, Paper
from metagen.legacy.renaming import current_key, renamed
from metagen.nn.trainer import Trainer

FORMAT_2 = Path(__file__).parents[1] / "saved" / "format-2"


def outputs(model, rows):
    samples = [model.sample(4, method=method) for method in ("ode", "sde")]
    return np.concatenate([model.log_prob(rows[:4]), *model.elbo(rows[:4], 32), *samples], None)


@pytest.mark.parametrize(
    "preset", ["default", Paper(meta_drift=True, paths=1)], ids=["default", "paper"]
)
@pytest.mark.parametrize("steps", [0, 2])
def test_a_loaded_prior_and_model_give_the_same_numbers(fit, visits, rows, tmp_path, preset, steps):
    prior = fit(visits, 4, "patient", preset=preset, bounds={"dose": (0, None)})
    model = prior.adapt(rows, steps)
    prior.save(tmp_path / "prior")
    model.save(tmp_path / "model")
    loaded = metagen.load(tmp_path / "prior")
    again = (loaded, metagen.load(tmp_path / "model"), loaded.adapt(rows, steps))
    for first, second in zip((prior, model, model), again, strict=True):
        assert first.describe() == second.describe()
        np.testing.assert_array_equal(outputs(first, rows), outputs(second, rows))


def test_a_file_cannot_ask_for_more_memory_than_it_holds(prior, tmp_path):
    prior.save(tmp_path / "prior")
    with storage.reading(tmp_path / "prior") as record:
        record.settings["law_settings"]["layout"]["remembered"] = 10**12
    storage.write(tmp_path / "prior", record)
    with pytest.raises(InputError, match="damaged"):
        metagen.load(tmp_path / "prior")


def test_a_resumed_fit_equals_an_unbroken_one(visits, rows, tmp_path, monkeypatch):
    def fit(steps=300, **options):
        return MetaPrior(steps=steps, progress=False).fit(visits, "patient", **options)

    step, path = Trainer._step, tmp_path / "state"

    def interrupted(self, network, stage, optimiser, place):
        if place == 55:
            raise KeyboardInterrupt
        return step(self, network, stage, optimiser, place)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "_step", interrupted)
        fit(checkpoint=path)
    with pytest.raises(InputError, match="other steps"):
        fit(301, checkpoint=path, resume=True)
    resumed = fit(checkpoint=path, resume=True)
    np.testing.assert_array_equal(resumed.log_prob(rows), fit().log_prob(rows))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("weights.transform.frame.root", "weights.transform.frame.scale_tril"),
        ("weights.transform.frame.freedom", "weights.transform.frame.dof"),
        ("weights.memory.means", "weights.moments.means"),
        ("2/live/frames.dials", "2/live/hierarchy.hyperparameters"),
        ("2/best/kernels.shear", "2/best/kde.shear"),
        ("2/optimiser/0/exp_avg", "2/optimiser/0/exp_avg"),
    ],
)
def test_the_tensor_keys_of_format_1_are_mapped(old, new):
    assert current_key(old) == new


def test_a_checkpoint_of_format_1_names_todays_preset():
    options = dict.fromkeys(["warp", "flow", "meta_drift", "attractors", "task_diffusion"], True)
    settings = {"identity": {"preset": json.dumps(["default", options])}}
    record = renamed(storage.Record("checkpoint", settings, {}, format=1))
    assert record.settings["identity"]["preset"] == json.dumps(["default", asdict(Default())])


def test_a_loaded_prior_keeps_its_bounds_by_name_and_its_silence(prior, visits, tmp_path, capsys):
    prior.save(tmp_path / "prior")
    for loaded in (metagen.load(tmp_path / "prior"), metagen.load(FORMAT_2 / "prior.safetensors")):
        assert list(loaded.bounds.values()) == [(0, None)] and isinstance(*loaded.bounds, str)
    loaded = metagen.load(tmp_path / "prior")
    loaded.steps = 1
    loaded.fit(visits[["patient", "weight", "pulse", "dose"]], "patient")
    assert loaded.describe()["bounds"] == {"dose": [0, None]} and capsys.readouterr().err == ""


def test_a_model_of_format_2_can_be_saved_again_but_not_adapted(tmp_path):
    model = metagen.load(FORMAT_2 / "tuned-model.safetensors")
    model.save(tmp_path / "model")
    assert metagen.load(tmp_path / "model").sample(3).equals(model.sample(3))
    with pytest.raises(InputError, match="saved without its prior"):
        model.adapt(model.rows[:1])


def test_a_batch_shares_the_familys_flow_in_memory_and_in_its_file(tmp_path):
    prior = metagen.load(FORMAT_2 / "flow-prior.safetensors")
    prior.adapt(prior.sample(40).assign(task=np.arange(40) // 2), task="task").save(
        tmp_path / "all"
    )
    assert (tmp_path / "all").stat().st_size < 1.3 * (
        FORMAT_2 / "flow-prior.safetensors"
    ).stat().st_size
    models = metagen.load(tmp_path / "all")
    first, second = (next(models[k].density.transform["flow"].parameters()) for k in (0, 1))
    assert first.data_ptr() == second.data_ptr()
