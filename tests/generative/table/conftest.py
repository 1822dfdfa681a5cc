import numpy as np
import pandas as pd
import pytest

import metagen


@pytest.fixture(scope="session")
def groups():
    """Make a long table. Each column is `make(rng, table, effect)`, with a normal task effect."""

    def groups(tasks, rows, seed=0, **columns):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"task": np.repeat(np.arange(tasks), rows)})
        for name, make in columns.items():
            table[name] = make(rng, table, rng.normal(size=tasks)[table.task])
        return table

    return groups


@pytest.fixture(scope="session")
def fitted():
    def fitted(table, steps=40, schema="auto"):
        return metagen.MetaPrior(steps=steps, progress=False).fit(table, "task", schema=schema)

    return fitted


@pytest.fixture(scope="session")
def multilevel(groups):
    """y = x/2 + a task's effect + noise, both of variance 1."""
    return groups(
        300,
        4,
        x=lambda rng, t, effect: rng.normal(size=len(t)),
        y=lambda rng, t, effect: t.x / 2 + effect + rng.normal(size=len(t)),
    )


@pytest.fixture(scope="session")
def holed(multilevel):
    hidden = np.random.default_rng(1).random(len(multilevel)) < 0.4
    return multilevel.assign(y=multilevel.y.mask(hidden))


@pytest.fixture(scope="session")
def multilevel_prior(fitted, holed):
    return fitted(holed, 80)


@pytest.fixture(scope="session")
def patients(groups):
    """bp = 80 + age + 6 for men + a task's effect of 2 + noise of 3. One patient is from Oz."""
    return groups(
        150,
        5,
        age=lambda rng, t, effect: rng.uniform(20, 80, 150)[t.task],
        sex=lambda rng, t, effect: np.where(effect > 0, "m", "f"),
        home=lambda rng, t, effect: np.where(t.task == 7, "Oz", np.where(effect > 0, "A", "B")),
        bp=lambda rng, t, effect: rng.normal(80 + t.age + 6 * (t.sex == "m") + 2 * effect, 3),
    )


@pytest.fixture(scope="session")
def patient_prior(fitted, patients):
    return fitted(patients, 80)
