import numpy as np
import pytest
from matplotlib.figure import Figure

from metagen import InputError, MetaPrior, datasets
from metagen.evaluation import plot_categories, plot_predictions, plot_samples, save_figure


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
    for each in (figure, plot_samples(model, rows[20:])):
        save_figure(each, tmp_path / "figure.svg")


def test_predictions_are_drawn_against_the_known_values(shops, shop_prior):
    rows = shops["shop 0"]
    model, known = shop_prior.adapt(rows[:20]), rows[20:].dropna(subset="price")
    (axes,) = plot_predictions(model, rows[20:], "price", level=0.5).axes
    points = np.concatenate([line.get_xydata() for line in axes.lines[:2]])
    medians = model.predict(known, "price")["median"].to_numpy()[known.price.argsort()]
    np.testing.assert_allclose(points[points[:, 0].argsort(), 1], medians, atol=0.3)
    assert "50% intervals" in axes.get_title() and f"{len(known)} rows" in axes.get_title()
    assert "likeliest level" in plot_predictions(model, rows[20:], "size").axes[0].get_title()


def test_a_figure_with_nothing_to_show_is_refused(family, prior, shops, shop_prior):
    with pytest.raises(InputError, match="no categorical column"):
        plot_categories(prior, family["task 0"])
    with pytest.raises(InputError, match="no row holds a value of 'tip'"):
        plot_predictions(shop_prior, shops["shop 0"].assign(tip=np.nan), "tip")
