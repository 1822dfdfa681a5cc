import numpy as np
import pandas as pd
import pytest

import metagen

SPREAD, PULL, NOISE, EFFECT = 4.0, 0.3, 1.0, 6.0


def clinic(count, seed, first=0):
    """Patients whose `level` is their own mean plus an Ornstein-Uhlenbeck process of variance 1."""
    rng = np.random.default_rng(seed)
    tables = []
    for patient in range(first, first + count):
        size = rng.integers(4, 9)
        gaps = np.r_[0, rng.integers(1, 4, size - 1)]
        treated = rng.random() < 0.5
        wander = [rng.normal()]
        ward = [rng.integers(3)]
        for kept in np.exp(-PULL * gaps[1:]):
            wander.append(kept * wander[-1] + np.sqrt(1 - kept**2) * rng.normal())
            ward.append(ward[-1] if rng.random() < 0.9 else rng.integers(3))
        low = rng.integers(0, 6, size)
        columns = {
            "patient": patient,
            "day": gaps.cumsum(),
            "arm": "treated" if treated else "control",
            "height": rng.normal(170, 8),
            "age": rng.integers(30, 60) + gaps.cumsum(),
            "level": 50 + EFFECT * treated + SPREAD * rng.normal() + NOISE * np.array(wander),
            "total": (rng.exponential(3, size) * (rng.random(size) < 0.7))
            .round(1)
            .cumsum()
            .round(1),
            "low": low,
            "high": np.where(rng.random(size) < 0.2, np.nan, low + rng.integers(0, 4, size)),
            "ward": np.array(list("ABC"))[ward],
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


@pytest.fixture(scope="session")
def family():
    return clinic(300, 0)


@pytest.fixture(scope="session")
def patients():
    return clinic(120, 1, first=1000)


@pytest.fixture(scope="session")
def clinic_prior(family):
    return metagen.MetaPrior(seed=0, steps=60, progress=False).fit(family, "patient", time="day")
