"""Families with few tasks, or few rows in each."""

import numpy as np
import pytest
from scipy import stats

from metagen import MetagenWarning

ROOT = np.array([[1, 0, 0], [0.9, 0.4, 0], [0, -1, 2]])


def gap(prior, rng, spread):
    """Nats a row above the true density, after five rows of each of twenty new tasks."""
    gaps = []
    for mean in rng.normal(0, spread, (20, 3)):
        rows = mean + rng.standard_normal((105, 3)) @ ROOT.T
        truth = stats.multivariate_normal(mean, ROOT @ ROOT.T).logpdf(rows[5:])
        gaps.append((truth - prior.adapt(rows[:5]).log_prob(rows[5:])).mean())
    return np.mean(gaps)


def test_a_few_short_tasks_get_no_flow_that_they_cannot_vouch_for(fit):
    rng = np.random.default_rng(0)
    family = {k: rng.normal(0, 2, 3) + rng.standard_normal((10, 3)) @ ROOT.T for k in range(16)}
    prior = fit(family, 150)
    assert prior.describe()["stages"] == ["warp"]
    assert gap(prior, rng, 2) < 0.7  # Not knowing the mean costs 0.27 by itself.


@pytest.mark.filterwarnings("ignore:this task lies far")
def test_one_task_teaches_a_prior_that_lets_new_tasks_differ(fit):
    rng = np.random.default_rng(0)
    with pytest.warns(MetagenWarning, match="differ widely"):
        prior = fit({"only": rng.standard_normal((100, 3)) @ ROOT.T}, 400)
    assert gap(prior, rng, 1.5) < 1.1
