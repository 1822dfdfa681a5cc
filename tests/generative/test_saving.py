import numpy as np
import pytest

import metagen
from metagen import InputError, storage
from metagen.generative import Paper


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
        record.settings["layout"]["remembered"] = 10**12
    storage.write(tmp_path / "prior", record)
    with pytest.raises(InputError, match="damaged"):
        metagen.load(tmp_path / "prior")
