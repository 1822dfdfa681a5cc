"""Which asked rows are adapted rows."""

import numpy as np
import pandas as pd
import pytest

from metagen.datasets import Field, Schema
from metagen.generative.law import Rows
from metagen.generative.twins import Twins, index_labels

NAN = np.nan
AGE = Field("age", "number", covariate=True)
NUMBERS = Schema((AGE, Field("x", "number"), Field("y", "number")))
RECORD = Schema((Field("day", "integer", step=1), Field("x", "number")), time="day")


def rows(codes, owners=None):
    codes = np.array(codes, float)
    return Rows(codes, np.array([0] * len(codes) if owners is None else owners))


def by_label(schema, adapted, asked, labels, target=None):
    twins = Twins(schema, adapted, asked, target)
    never = lambda rows, _: np.zeros(len(rows), bool)  # noqa: E731
    return twins.by_label(np.arange(len(adapted)), np.array(labels), never).tolist()


@pytest.mark.parametrize(
    ("cells", "owner", "label", "twin"),
    [
        ([61, 1.5, NAN], 0, 0, 0),  # Its label, and a cell is hidden.
        ([61, 1.5, 9.9], 0, 0, -1),  # Its label, but another row.
        ([61, NAN, NAN], 0, 0, -1),  # Every row of the task has that age.
        ([61, 1.5, NAN], 0, 7, -1),  # Neither its label nor all of its cells.
        ([61, 0.0, 4.5], 0, 7, 1),  # All its cells, under another label.
        ([61, -0.0, 4.5], 0, 0, 1),
        ([61, 1.5, 2.5], 1, 0, -1),  # Another task's.
        ([61, 1.5, 2.5], 2, 0, -1),
    ],
)
def test_a_row_is_known_by_its_label_or_by_all_its_cells(cells, owner, label, twin):
    adapted = rows([[61, 1.5, 2.5], [61, 0.0, 4.5], [30, 5.5, 6.5]], [0, 0, 1])
    assert by_label(NUMBERS, adapted, rows([cells], [owner]), [label]) == [twin]


def test_the_predicted_column_takes_no_part():
    adapted = rows([[61, 1.5, 2.5], [61, 3.5, 4.5]])
    assert by_label(NUMBERS, adapted, rows([[61, 3.5, NAN]]), [9], target=2) == [1]


@pytest.mark.parametrize(("columns", "rows_found"), [(3, 0), (30, 6)])
def test_equal_cells_prove_nothing_where_chance_would_give_them(columns, rows_found):
    schema = Schema(tuple(Field(f"q{j}", "boolean", levels=(0, 1)) for j in range(columns)))
    codes = np.tile(np.arange(6)[:, None] >> np.arange(3) & 1, columns // 3)
    found = by_label(schema, rows(codes), rows(codes), range(10, 16))
    assert sum(twin >= 0 for twin in found) == rows_found


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_table_with_hidden_cells_finds_itself(seed):
    rng = np.random.default_rng(seed)
    adapted = rows(rng.normal(size=(200, 3)), rng.integers(20, size=200))
    order = rng.permutation(200)
    codes = adapted.codes[order]
    codes[np.arange(200), rng.integers(3, size=200)] = NAN
    assert by_label(NUMBERS, adapted, rows(codes, adapted.owners[order]), order) == order.tolist()


def test_a_time_names_its_row_and_repeated_times_go_by_cells_and_then_by_order():
    adapted = rows([[1, 0.5], [2, 0.6], [2, 0.7], [2, 0.8], [3, 0.9]], [0, 0, 0, 0, 1])
    asked = rows([[1, 99], [2, 0.8], [2, NAN], [2, NAN], [3, NAN], [1, NAN]])
    assert Twins(RECORD, adapted, asked, None).by_time().tolist() == [0, 3, 2, 1, -1, 0]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "b", "c"]),
        pd.Index([("a", 1), 2.5, None], dtype=object),
        pd.date_range("2024-01-01", periods=3),
        pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]]),
        pd.CategoricalIndex(["a", "b", "c"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_a_label_keeps_its_number_in_any_part_of_its_index(index):
    labels = index_labels(index)
    assert len(set(labels)) == 3 and index_labels(index[[2, 0]]).tolist() == labels[[2, 0]].tolist()
