import numpy as np
import pandas as pd
import pytest
import torch

import metagen
from metagen.stochastic.seeding import generator


@pytest.fixture(scope="session")
def fit():
    def fit(data, steps=20, task=None, **options):
        return metagen.MetaPrior(steps=steps, progress=False, **options).fit(data, task)

    return fit


@pytest.fixture(scope="session")
def shaken():
    """Move every weight off its start, where most layers are the identity."""

    def shaken(module, scale=0.2):
        rng = generator(1)
        for weight in module.double().requires_grad_(False).parameters():
            weight += scale * torch.randn(weight.shape, generator=rng, dtype=torch.float64)
        return module

    return shaken


@pytest.fixture(scope="session")
def visits():
    """Nine patients of unequal size, with an integer, a bounded and a constant column."""
    rng, parts = np.random.default_rng(0), []
    for patient in range(9):
        n, level = 40 + 10 * patient, rng.normal()
        columns = {
            "patient": f"p{patient}",
            "pulse": rng.poisson(70 + 8 * level, n),
            "dose": rng.gamma(1.0, np.exp(level / 3), n),
            "ward": 7.5,
            "weight": rng.normal(75 + 10 * level, 2, n),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="session")
def rows(visits):
    return visits[visits.patient == "p8"].drop(columns="patient")


@pytest.fixture(scope="session")
def prior(fit, visits):
    return fit(visits[visits.patient != "p8"], 60, "patient", bounds={"dose": (0, None)})


def shop(rng, n, level):
    """One shop's sales. The chance of `large` is expit(2 · (size − 5)), in every shop."""
    size = rng.normal(5 + level / 2, 1, n)
    food, drink = rng.poisson(6, n), rng.poisson(np.exp(1 + (size - 5) / 4))
    large = rng.random(n) < 1 / (1 + np.exp(-2 * (size - 5)))
    columns = {
        "size": size,
        "tip": np.where(rng.random(n) < 0.6, 0, rng.gamma(2, 1, n).round(1) + 0.1),
        "food": food,
        "drink": drink,
        "items": food + drink,
        "large": large,
        "bag": np.where(large == (rng.random(n) < 0.9), "paper", "none"),
        "till": rng.choice(["a", "b", "c"], n, p=rng.dirichlet([1, 1, 1])),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="session")
def sales():
    """Twenty shops, with empty cells, exact zeros, a sum, and categories that depend on others."""
    rng = np.random.default_rng(0)
    table = pd.concat([shop(rng, 150, rng.normal()).assign(shop=k) for k in range(20)])
    table = table.reset_index(drop=True)
    for name in ("size", "tip", "bag"):
        table[name] = table[name].mask(rng.random(len(table)) < 0.15)
    return table.assign(tip=table.tip.mask(table.shop == 3))


@pytest.fixture(scope="session")
def new_shop():
    return shop(np.random.default_rng(1), 600, 0.5)


@pytest.fixture(scope="session")
def mixed_prior(sales):
    return metagen.MetaPrior(steps=200, progress=False).fit(sales, "shop", schema="auto")


@pytest.fixture(scope="session")
def mixed_model(mixed_prior, new_shop):
    return mixed_prior.adapt(new_shop[:40])


@pytest.fixture(scope="session")
def flow_prior(sales):
    """The same shops under a density law."""
    prior = metagen.MetaPrior(steps=200, preset="flow", progress=False)
    return prior.fit(sales, "shop", schema="auto")


@pytest.fixture(scope="session")
def flow_model(flow_prior, new_shop):
    return flow_prior.adapt(new_shop[:40])
