import numpy as np
import pandas as pd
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


@pytest.fixture(scope="session")
def shops():
    """Mixed tasks. `size` follows `price`, `tip` is often zero, and a tenth of cells are empty."""
    rng, tasks = np.random.default_rng(0), {}
    for index in range(12):
        z, noise = rng.standard_normal((2, 80))
        rows = pd.DataFrame(
            {
                "price": 20 + 3 * rng.normal() + 2 * z,
                "items": (3 + z + 0.5 * noise).round().clip(0),
                "size": np.where(z + 0.3 * rng.standard_normal(80) > 0, "large", "small"),
                "till": rng.choice(["a", "b", "$c_$"], 80, p=rng.dirichlet([1, 1, 1])),
                "tip": rng.normal(0, 1, 80).clip(0),
            }
        )
        tasks[f"shop {index}"] = rows.mask(rng.random(rows.shape) < 0.1)
    return metagen.TaskFamily(tasks, schema={"items": "integer"})


@pytest.fixture(scope="session")
def growth():
    """Records of six visits. A chick's weight rises at its own rate, and faster on a rich diet."""
    rng = np.random.default_rng(0)
    chick = np.arange(48).repeat(6)
    day = np.tile(np.arange(6), 48) * 3 + rng.integers(0, 3, len(chick))
    rich = chick % 2 == 0
    rate = 4 + 2 * rich + rng.normal(0, 0.7, 48)[chick]
    weight = 40 + rate * day + rng.normal(0, 1.5, len(chick))
    diet = np.where(rich, "rich", "plain")
    return pd.DataFrame({"chick": chick, "day": day, "diet": diet, "weight": weight})


@pytest.fixture(scope="session")
def growth_prior(growth):
    family = metagen.datasets.as_family(growth, "chick", time="day")
    return metagen.MetaPrior(steps=40, progress=False).fit(
        family.subset([*map(str, range(12, 48))])
    )


@pytest.fixture(scope="session")
def shop_prior(shops):
    return metagen.MetaPrior(steps=40, progress=False).fit(shops)
