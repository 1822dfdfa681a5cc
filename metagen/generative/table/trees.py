"""The expert on sharp rules: a small decision tree for each category, over the rest of its row.

A grade that follows from a rate, or a level that a gap gives away, takes a network long to learn
exactly. A row goes down the tree as far as its known cells take it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.variables import Variables

MAX_LEVELS = 32  # of a variable that gets a tree, and that a tree can ask about
MAX_LEAVES = 32
MAX_CELLS = 500_000  # rows times questions that one tree is grown on
MIN_LEAF = 10  # rows
MIN_GAIN = 30.0  # bits that a split must save. Noise saves about 10 at the best of many places.
PARENT_ROWS = 0.5  # that a node's shares borrow from its parent's, so that none is zero
SURE = 0.9  # a level's chance in a leaf
MAX_WRONG = 0.03  # of the other tasks' rows in such leaves, beyond twice what the leaves expect
LEAF = -1


@dataclass(frozen=True)
class Trees:
    """The nodes of all L trees. Node k is the root of level variable k.

    Args:
        asks: The variable that each node asks about, or `LEAF`.
        ranges: The answer is yes if its point lies above the first of these and up to the second,
            (nodes, 2).
        children: Where no and yes lead, (nodes, 2).
        certainty: The share of the root's Gini impurity that each node removes, (nodes,).
        log_ratios: Of each node's shares to its root's, (nodes, `MAX_LEVELS`).
    """

    asks: Index
    ranges: Array
    children: Index
    certainty: Array
    log_ratios: Array

    @classmethod
    def fit(cls, variables: Variables, points: Array, owners: Index) -> "Trees":
        """Grow the trees on `points` (n, V), which are in random order, of tasks `owners`."""
        count = len(variables.numbers)
        questions = _questions(variables)
        points = points[: MAX_CELLS // max(len(questions), 1)]
        owners = owners[: len(points)]
        in_half = (owners if owners.any() else np.arange(len(owners))) % 2 == 0
        answers = _answers(count, questions, points)
        nodes = [_Node(np.ones(1), np.ones(1)) for _ in variables.levels]
        for k, level in enumerate(variables.levels):
            rows = points[:, level.index] >= 0
            others = variables.columns[questions[:, 0]] != variables.columns[level.index]
            is_wanted = 1 < level.trained <= MAX_LEVELS and not variables.is_covariate[level.index]
            if is_wanted and others.any() and rows.any():
                targets = points[rows, level.index].astype(np.int64)
                x = answers[rows][:, others]
                if _carries_over(x, targets, in_half[rows]):
                    _grow(nodes, k, questions[others], x, targets, level.trained)
        log_ratios = np.zeros((len(nodes), MAX_LEVELS))
        for node, row in zip(nodes, log_ratios, strict=True):
            row[: len(node.shares)] = np.log(node.shares / node.root_shares)
        return cls(
            np.array([node.asks for node in nodes], np.int64),
            np.array([node.range for node in nodes], float).reshape(-1, 2),
            np.array([node.children for node in nodes], np.int64).reshape(-1, 2),
            np.array([node.certainty for node in nodes], float),
            log_ratios,
        )

    def nodes(self, points: Array, levels: Index) -> Index:
        """Where rows of `points` (..., V) stop in the trees of the `levels` variables, (..., L)."""
        nodes = np.broadcast_to(levels, (*points.shape[:-1], len(levels)))
        for _ in range(MAX_LEAVES):
            asks = self.asks[nodes]
            x = np.take_along_axis(points, asks, -1)
            goes_on = (asks != LEAF) & ~np.isnan(x)
            if not goes_on.any():
                break
            is_yes = (x > self.ranges[nodes, 0]) & (x <= self.ranges[nodes, 1])
            nodes = np.where(goes_on, self.children[nodes, is_yes.astype(np.int64)], nodes)
        return nodes

    def has_rules(self, k: int) -> bool:
        """Whether the tree of the level variable `k` asks anything."""
        return bool(self.asks[k] != LEAF)

    def lies_under(self, nodes: Index, others: Index) -> Mask:
        """Whether the way to each of `nodes` leads through its own of `others`. They broadcast."""
        is_under = nodes == others
        while (self._parents[nodes] != nodes).any():
            nodes = self._parents[nodes]
            is_under |= nodes == others
        return is_under

    @cached_property
    def _parents(self) -> Index:
        """Of each node. A root is its own."""
        parents = np.arange(len(self.asks))
        asking = np.flatnonzero(self.asks != LEAF)
        parents[self.children[asking]] = asking[:, None]
        return parents


@dataclass
class _Node:
    shares: Array
    root_shares: Array
    asks: int = LEAF
    range: tuple[float, float] = (0.0, 0.0)
    children: tuple[int, int] = (0, 0)

    @property
    def certainty(self) -> float:
        impurity = 1 - np.square(self.root_shares).sum()
        return float(max(1 - (1 - np.square(self.shares).sum()) / impurity, 0)) if impurity else 0.0


def _questions(variables: Variables) -> Index:
    """What a tree may ask, (questions, 2): a variable, and a level's position or −1 for a number.

    Covariates are left out, since a tree would learn the training tasks by them.
    """
    questions = [(v, -1) for v in range(len(variables.numbers))]
    for level in variables.levels:
        first = 0 if level.trained > 2 else 1
        questions += [(level.index, p) for p in range(first, min(level.trained, MAX_LEVELS))]
    usable = [question for question in questions if not variables.is_covariate[question[0]]]
    return np.array(usable, np.int64).reshape(-1, 2)


def _answers(numbers: int, questions: Index, points: Array) -> Array:
    """Each number, with 0 if it is empty, and a mark of each level, (n, questions)."""
    x = points[:, questions[:, 0]]
    return np.where(questions[:, 0] < numbers, np.nan_to_num(x), x == questions[:, 1])


def _classifier(answers: Array, targets: Index) -> Any:
    from sklearn.tree import DecisionTreeClassifier  # Slow to import, and only fitting needs it.

    return DecisionTreeClassifier(
        criterion="entropy",
        min_samples_leaf=MIN_LEAF,
        max_leaf_nodes=MAX_LEAVES,
        min_impurity_decrease=MIN_GAIN / len(targets),
        random_state=0,
    ).fit(answers, targets)


def _carries_over(answers: Array, targets: Index, in_half: Mask) -> bool:
    """Whether a tree of half the tasks is right about the others, where it is sure.

    A tree can also learn which task a row is from, and is then sure and wrong about a new one.
    """
    if in_half.all() or not in_half.any():
        return True
    classifier = _classifier(answers[in_half], targets[in_half])
    chances = classifier.predict_proba(answers[~in_half])
    is_sure = chances.max(1) > SURE
    is_wrong = classifier.classes_[chances.argmax(1)] != targets[~in_half]
    expected = (1 - chances.max(1))[is_sure].sum()
    return is_wrong[is_sure].sum() <= 2 * expected + MAX_WRONG * is_sure.sum()


def _grow(
    nodes: list[_Node], root: int, questions: Index, answers: Array, targets: Index, size: int
) -> None:
    """Replace the node `root` by a tree that predicts `targets`, and append its other nodes."""
    classifier = _classifier(answers, targets)
    tree = classifier.tree_
    counts = np.zeros((tree.node_count, size))
    counts[:, classifier.classes_] = tree.value[:, 0] * tree.n_node_samples[:, None]
    root_shares = (counts[0] + 0.5) / (counts[0] + 0.5).sum()
    nodes[root] = _Node(root_shares, root_shares)
    pending = [(0, nodes[root])]
    while pending:
        place, node = pending.pop()
        if tree.children_left[place] < 0:
            continue
        node.asks, position = questions[tree.feature[place]]
        threshold = float(tree.threshold[place])
        node.range = (threshold, np.inf) if position < 0 else (position - 0.5, position + 0.5)
        node.children = len(nodes), len(nodes) + 1
        for child in tree.children_left[place], tree.children_right[place]:
            shares = counts[child] + PARENT_ROWS * node.shares
            nodes.append(_Node(shares / shares.sum(), root_shares))
            pending.append((child, nodes[-1]))
