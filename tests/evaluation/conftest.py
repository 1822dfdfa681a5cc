import numpy as np
import pytest

import metagen


@pytest.fixture(scope="session")
def family():
    """Twelve tasks with a real and an integer column. One name would be mathtext in a plot."""
    rng = np.random.default_rng(0)
    tasks = {}
    for index in range(12):
        weight, cost = (rng.normal([70, 40], 8) + rng.normal(0, [2, 3], (60, 2))).T
        tasks[f"task {index}"] = np.column_stack([weight, cost.round()])
    return metagen.TaskFamily(tasks, ["weight", "$cost_$"])


@pytest.fixture(scope="session")
def prior(family):
    return metagen.MetaPrior(steps=20, progress=False).fit(family)
