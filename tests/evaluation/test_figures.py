import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from metagen import InputError, MetaPrior, TaskFamily, datasets
from metagen.evaluation import (
    plot_categories,
    plot_forecast,
    plot_predictions,
    plot_samples,
    save_figure,
)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_figure_shows_the_few_rows_the_samples_and_the_real_rows(family, prior, tmp_path):
    few, rest = np.split(family["task 0"], [10])
    model = prior.adapt(few)
    figure = plot_samples(model, rest)
    assert legend(figure) == ["held-out rows", "samples", "rows seen"]
    pair = figure.axes[1]
    assert (pair.get_xlabel(), pair.get_ylabel()) == family.columns
    real, drawn, seen = (set(line.get_xdata()) for line in pair.lines)
    assert (real, seen) == (set(rest[:, 0]), set(few[:, 0]))
    assert len(drawn) == 500
    assert pair.lines[0].zorder > pair.lines[1].zorder and pair.lines[0].get_alpha() > 0.8
    assert drawn <= set(model.sample(2000)["weight"])
    save_figure(figure, tmp_path / "figure.svg")
    assert "$cost_$" in (tmp_path / "figure.svg").read_text()


def test_a_wild_row_does_not_squash_the_figure(family, prior):
    rows = np.vstack([family["task 0"], [1e9, 0]])
    figure = plot_samples(prior, rows)
    assert figure.axes[0].get_xlim()[1] < 200
    assert legend(figure) == ["held-out rows", "samples"]


@pytest.mark.parametrize(("dim", "panels", "note"), [(1, 1, ""), (6, 10, "4 of 6 columns")])
def test_any_width_is_drawn(dim, panels, note):
    family = datasets.load("gaussians", dim=dim)
    figure = plot_samples(MetaPrior(steps=0, progress=False).fit(family), family["0"])
    assert (len(figure.axes), figure.get_supxlabel()) == (panels, note)


@pytest.mark.parametrize(("name", "start"), [("a.PDF", b"%PDF"), ("a", b"\x89PNG")])
def test_the_suffix_names_the_format(tmp_path, name, start):
    save_figure(Figure(), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_an_unknown_format_leaves_no_file(tmp_path):
    with pytest.raises(InputError, match="figure format 'docx'"):
        save_figure(Figure(), tmp_path / "a.docx")
    assert not list(tmp_path.iterdir())


def test_category_bars_are_the_shares_of_the_known_cells(shops, shop_prior, tmp_path):
    rows = shops["shop 0"]
    model = shop_prior.adapt(rows[:20])
    figure = plot_categories(model, rows[20:])
    assert [axes.get_title() for axes in figure.axes] == ["size", "till"]
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    real, drawn = (bars.datavalues for bars in figure.axes[0].containers[1:])
    np.testing.assert_allclose(real, rows["size"][20:].value_counts(normalize=True)[names])
    np.testing.assert_allclose(
        drawn, model.sample(4000)["size"].value_counts(normalize=True)[names]
    )
    save_figure(figure, tmp_path / "figure.svg")
    assert "$c_$" in (tmp_path / "figure.svg").read_text()


class Known:
    """A model that draws from `law(n, rng)`."""

    rows = ()
    log_prob = None

    def __init__(self, law):
        self.law = law
        self.schema = TaskFamily({"all": self.sample(500, 9)}, schema="auto").schema

    def sample(self, n, seed):
        return self.law(n, np.random.default_rng(seed))


def weather(n, rng):
    noise = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    cloud, *errors = rng.normal(size=(3, n))
    rain = (cloud + errors[0] / 3).round().clip(0)
    return noise.assign(cloud=cloud, sun=errors[1] / 3 - cloud, rain=rain, grey=cloud > 0)


def test_the_columns_shown_are_the_related_ones_and_the_one_that_is_wrong():
    model = Known(weather)
    real = model.sample(400, seed=1)
    figure = plot_samples(model, real.assign(c=real.c + 2))
    alone = [axes.get_xlabel() for axes in figure.axes if axes.get_ylabel() == "share"]
    assert alone == ["c", "cloud", "sun", "rain"]
    assert figure.get_supxlabel() == "5 of 8 columns"


def test_steps_and_levels_are_bars_and_no_rain_is_negative():
    model = Known(weather)
    real = model.sample(400, seed=1)
    figure = plot_samples(model, real)
    *pairs, rain, grey = figure.axes[-5:]
    for bars, rows in zip(rain.containers, (real, model.sample(2000, 0)), strict=True):
        shares = rows.rain.value_counts(normalize=True).sort_index()
        np.testing.assert_allclose(bars.datavalues[:3], shares[:3])
        assert [round(bar.get_center()[0]) for bar in bars][:3] == [0, 1, 2]
    for axes in pairs:
        assert axes.get_ylabel() == "rain"
        assert all(line.get_ydata().min() >= 0 for line in axes.lines[:2])
        assert len(set(axes.lines[0].get_ydata())) == 400
    assert grey.get_title() == "grey"
    np.testing.assert_allclose(
        grey.containers[1].datavalues, [1 - real.grey.mean(), real.grey.mean()]
    )


def test_a_fan_chart_shows_the_record_both_intervals_and_whole_paths(growth, growth_prior):
    record = growth[:6].drop(columns="chick")
    model = growth_prior.adapt(record[:3])
    times = [12, 20, 16]
    figure = plot_forecast(model, "weight", times, level=0.8, paths=2, held_out=record[3:])
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("day", "weight")
    assert legend(figure)[:3] == ["80% interval", "50% interval", "median"]
    for band, level in zip(axes.collections, (0.8, 0.5), strict=True):
        forecast = model.forecast(times, level=level).sort_values("day")
        corners = {tuple(point) for point in band.get_paths()[0].vertices}
        assert corners == {(r.day, end) for r in forecast.itertuples() for end in (r.low, r.high)}
    median, *paths, seen, actual = (line.get_xydata() for line in axes.lines)
    np.testing.assert_allclose(median, forecast[["day", "median"]].astype(float))
    drawn = model.sample(2, seed=0, times=times).sort_values(["path", "day"])
    np.testing.assert_allclose(np.vstack(paths), drawn[["day", "weight"]])
    np.testing.assert_allclose(np.vstack([seen, actual]), record[["day", "weight"]])


def test_predictions_are_drawn_against_the_known_values(shops, shop_prior):
    rows = shops["shop 0"]
    model, known = shop_prior.adapt(rows[:20]), rows[20:].dropna(subset="price")
    (axes,) = plot_predictions(model, rows[20:], "price", level=0.5).axes
    points = np.concatenate([line.get_xydata() for line in axes.lines[:2]])
    medians = model.predict(known, "price")["median"].to_numpy()[known.price.argsort()]
    np.testing.assert_allclose(points[points[:, 0].argsort(), 1], medians, atol=0.3)
    assert "50% intervals" in axes.get_title() and f"{len(known)} rows" in axes.get_title()
    assert "likeliest level" in plot_predictions(model, rows[20:], "size").axes[0].get_title()


def test_a_figure_with_nothing_to_show_is_refused(family, prior, shops, shop_prior, growth_prior):
    with pytest.raises(InputError, match="fit it with time="):
        plot_forecast(prior, "weight", [1])
    with pytest.raises(InputError, match="changes in time, not 'diet'"):
        plot_forecast(growth_prior, "diet", [1])
    with pytest.raises(InputError, match="no categorical column"):
        plot_categories(prior, family["task 0"])
    with pytest.raises(InputError, match="no row holds a value of 'tip'"):
        plot_predictions(shop_prior, shops["shop 0"].assign(tip=np.nan), "tip")
