"""Data that break density models: each gives sensible samples and scores, or says why not."""

from types import SimpleNamespace

import numpy as np
import pytest

from metagen import InputError, MetagenWarning

ENTROPY = np.log(2 * np.pi * np.e) / 2  # of a standard normal column


def tasks(dim=3, count=8, rows=80):
    """The last task is the new one. It has rows enough to show its true law."""
    rng = np.random.default_rng(0)
    return [rng.normal(0, 2, dim) + rng.standard_normal((n, dim)) for n in [rows] * count + [2000]]


def adapted(fit, parts, shots=20, steps=40):
    *family, new = parts
    return fit(dict(enumerate(family)), steps).adapt(new[:shots]), new[shots:]


def assert_sensible(model, held_out, shift=0.4, width=1.25, gap=0.1, entropy=ENTROPY):
    """The samples' medians and quartile ranges, and the score, are near the held-out rows' own.

    `shift` is in standard deviations, `width` is a ratio, and `gap` is in nats a column. Twenty
    rows alone leave a shift of about 0.22, and a gap of 0.025.
    """
    drawn = model.sample(2000)
    assert np.isfinite(drawn).all() and np.isfinite(model.log_prob(held_out)).all()
    ours, theirs = (np.quantile(x, [0.25, 0.5, 0.75], axis=0) for x in (drawn, held_out))
    ours, theirs = (quartiles[:, theirs[2] > theirs[0]] for quartiles in (ours, theirs))
    unit = (theirs[2] - theirs[0]) / 1.349
    assert np.sqrt(np.mean(((ours[1] - theirs[1]) / unit) ** 2)) < shift
    assert abs(np.log((ours[2] - ours[0]) / 1.349 / unit).mean()) < np.log(width)
    if entropy is not None:
        assert -0.03 < -model.log_prob(held_out).mean() / len(unit) - entropy < gap
    return drawn


def broken(model, centre, move=0, stretch=1, lift=0):
    return SimpleNamespace(
        sample=lambda n: centre + move + stretch * (model.sample(n) - centre),
        log_prob=lambda rows: model.log_prob(rows) + lift,
    )


def test_a_broken_model_is_not_sensible(fit):
    model, held_out = adapted(fit, tasks())
    assert_sensible(broken(model, held_out.mean(0)), held_out)
    for fault in ({"move": 0.7}, {"stretch": 1.3}, {"stretch": 0.7}, {"lift": 0.4}, {"lift": -0.4}):
        with pytest.raises(AssertionError):
            assert_sensible(broken(model, held_out.mean(0), **fault), held_out)


@pytest.mark.parametrize("dim", [1, 5, 19])
def test_any_number_of_columns(fit, dim):
    assert_sensible(*adapted(fit, tasks(dim)))


@pytest.mark.parametrize("level", [lambda k: 4.0, lambda k: 1.5 * k], ids=["everywhere", "by task"])
def test_a_constant_column_comes_back_exactly(fit, level):
    parts = [np.column_stack([x, np.full(len(x), level(k))]) for k, x in enumerate(tasks())]
    assert (assert_sensible(*adapted(fit, parts))[:, -1] == level(8)).all()


def test_a_column_that_is_constant_in_some_tasks_only(fit):
    parts = tasks()
    for x in parts[::2]:
        x[:, 0] = x[0, 0]
    model, held_out = adapted(fit, parts, steps=200)
    drawn = model.sample(500)
    assert np.isfinite(model.log_prob(held_out)).all()
    assert np.median(np.abs(drawn[:, 0] - held_out[0, 0])) < 0.05


def test_two_identical_columns_stay_together(fit):
    twins = [x[:, [0, 1, 0]] for x in tasks()]
    drawn = assert_sensible(*adapted(fit, twins, steps=200), entropy=None)
    assert np.corrcoef(drawn[:, 0], drawn[:, 2])[0, 1] > 0.999


def test_duplicate_rows_do_not_make_a_model_that_copies(fit):
    *family, new = tasks()
    prior = fit({k: np.repeat(x[:20], 4, axis=0) for k, x in enumerate(family)}, 200)
    model = prior.adapt(np.repeat(new[:10], 2, axis=0))
    assert_sensible(model, new[20:], shift=0.5, gap=0.2)


def test_a_column_that_is_mostly_zeros_gives_exact_zeros(fit):
    parts = tasks(rows=200)
    for x in parts:
        x[:, 0] = np.maximum(x[:, 0] - x[:, 0].mean() - 0.8, 0)
    model, held_out = adapted(fit, parts, steps=300)
    drawn = assert_sensible(model, held_out, entropy=None)
    assert np.mean(drawn[:, 0] == 0) == pytest.approx(np.mean(held_out[:, 0] == 0), abs=0.1)


@pytest.mark.parametrize(("offset", "scale"), [(1.7e9, 1), (0, 1e-9), (0, 1e12)])
def test_large_offsets_and_extreme_scales(fit, offset, scale):
    model, held_out = adapted(fit, [offset + scale * x for x in tasks()])
    assert_sensible(model, held_out, entropy=ENTROPY + np.log(scale))


@pytest.mark.parametrize("wild", [50, 1e6, 1e30])
@pytest.mark.parametrize("task", [0, -1], ids=["in the family", "among the few"])
def test_a_wild_outlier_does_little_harm(fit, wild, task):
    parts = tasks()
    parts[task][3, 1] = wild
    model, held_out = adapted(fit, parts)
    assert_sensible(model, held_out)


def test_more_columns_than_rows(fit):
    *family, new = tasks(dim=30)
    model = fit({k: x[:12] for k, x in enumerate(family)}, 100).adapt(new[:5])
    assert_sensible(model, new[5:], shift=0.55, gap=0.15)  # Five rows leave 0.45 and 0.09.


def test_tasks_of_one_row(fit):
    parts = tasks()
    parts[:3] = [x[:1] for x in parts[:3]]
    assert_sensible(*adapted(fit, parts, shots=1), shift=1.5, gap=0.7)
    with pytest.raises(InputError, match="every task has one row"):
        fit({k: x[:1] for k, x in enumerate(parts)})


@pytest.mark.parametrize("count", [1, 2])
def test_a_family_of_one_or_two_tasks(fit, count):
    parts = tasks(count=count)
    parts[-1] += parts[0].mean(0) - parts[-1].mean(0) + 1.5
    with pytest.warns(MetagenWarning, match="cannot learn how tasks differ"):
        model, held_out = adapted(fit, parts)
    assert_sensible(model, held_out)


def test_a_family_with_nothing_to_model(fit):
    with pytest.raises(InputError, match="every column is constant"):
        fit({k: np.full((20, 2), k) for k in range(5)})


def test_a_task_far_outside_the_family_is_flagged_and_still_served(fit):
    parts = tasks()
    parts[-1][:, 1] += 100
    with pytest.warns(MetagenWarning, match="far outside the family in column 1:"):
        model, held_out = adapted(fit, parts)
    assert_sensible(model, held_out, width=1.7, gap=0.3)
