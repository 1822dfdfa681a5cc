"""A category that jumps between its levels in time.

A cell's chances come from the levels known before and after it and how long ago, from the levels'
shares in the record, and from the rest of its row. A path is drawn in the order of time, and each
step's draw is the next one's past, so the category is a chain whose rates are a network.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from metagen.generative.law import Array, Mask
from metagen.generative.records.committee import Committee, Lessons, cross_train
from metagen.generative.records.timeline import SHORT_GAP, after, at, before
from metagen.nn.trainer import Outcome, Trainer
from metagen.stochastic.seeding import uniform

WIDTH = 16
RATE = 0.03
COPIES = 4  # ways in which a record vouches for a level: last, next, its share, and being seen
COPY_GAIN = 4.0  # those weights are large, and must get there as soon as the others
OWN_FEATURES = 7
CONTEXT_GAIN = 0.5  # the rest of the row starts with less say than the category's own history


class History(NamedTuple):
    """What a record holds of a category besides one cell, (n, ...). NaN stands for nothing.

    Attributes:
        last: The level known last before it.
        since: The time since then, in typical gaps.
        coming: The level known next.
        until: The time until then.
        counts: How often each level is known in other rows, (n, levels).
    """

    last: Array
    since: Array
    coming: Array
    until: Array
    counts: Array


def history(
    codes: Array, times: Array, size: int, where: Mask, ahead: Mask | bool = True
) -> History:
    """The history of the cells `where` of a grid's `codes` and `times` (records, length).

    Args:
        codes: A category's levels, with NaN for an empty cell.
        times: In typical gaps.
        size: The number of levels.
        where: Marks the cells.
        ahead: Whether each of those cells, (n,), may see its future.
    """
    known = ~np.isnan(codes)
    earlier = before(known)
    later = after(known)
    own = codes[..., None] == np.arange(size)
    upto = own.cumsum(1, dtype=np.float32)
    ahead = np.broadcast_to(ahead, where.sum())
    counts = (upto - own)[where] + (upto[:, -1:] - upto)[where] * ahead[:, None]
    coming = np.where(ahead, at(codes, later)[where], np.nan)
    until = np.where(ahead, (at(times, later) - times)[where], np.nan)
    since = (times - at(times, earlier))[where]
    return History(at(codes, earlier)[where], since, coming, until, counts)


class Chain(nn.Module):
    """One category's network.

    Args:
        size: The number of the family's levels. A later level has no weights of its own.
        indicated: The levels that the network reads.
        context: The number of features of the rest of a row.

    Attributes:
        base: The log of each level's share in the family, up to a constant.
        shared: Marks the levels that several tasks held.
    """

    base: Tensor
    shared: Tensor

    def __init__(self, size: int, indicated: tuple[int, ...], context: int) -> None:
        super().__init__()
        self.indicated = list(indicated)
        self.own = OWN_FEATURES + 3 * len(indicated)
        self.committee = Committee(1, self.own + context, WIDTH, size + COPIES)
        self.register_buffer("base", torch.zeros(size, dtype=torch.float32))
        self.register_buffer("shared", torch.zeros(size, dtype=torch.bool))

    def chances(self, past: History, context: Array) -> Array:
        """The chances (n, levels) of cells with this `past` and the `context` (n, features)."""
        features, copies = self._inputs(past, context)
        logits = self._logits(self.committee(features), copies)
        return logits.double().softmax(-1).cpu().numpy()

    def draw(
        self,
        codes: Array,
        times: Array,
        size: int,
        wanted: Mask,
        nodes: Mask,
        context: Array,
        shared: bool,
        rng: torch.Generator,
    ) -> tuple[Array, Array]:
        """Draw the `wanted` cells of a grid (records, length), in the order of time.

        Only a node is the past of later cells. The cells of one step share their past and their
        luck, so a path changes its level within a step about as often as across it.

        Args:
            codes: The levels, with NaN for an empty cell.
            times: In typical gaps.
            size: The number of levels.
            wanted: Marks empty cells.
            nodes: Marks the places that end a step.
            context: The rest of their rows, (wanted cells, draws, features).
            shared: Whether to leave out the levels that a single training task held.
            rng: Draws the levels.

        Returns:
            The levels (wanted cells, draws), and their mean chances (wanted cells, levels).
        """
        draws = context.shape[1]
        known = history(codes, times, size, wanted)
        record, place = np.nonzero(wanted)
        links = wanted & nodes
        previous = before(links | ~np.isnan(codes))[wanted]
        follows = (previous >= 0) & wanted[record, previous]  # Its last level is a drawn one.
        source = (wanted.cumsum().reshape(wanted.shape) - 1)[record, previous]
        since = np.where(follows, times[wanted] - times[record, previous], known.since)
        steps = (nodes.cumsum().reshape(nodes.shape) - nodes)[wanted]
        turns = (links.cumsum(1) - links)[wanted]
        order = np.argsort(turns, kind="stable")
        levels = np.empty((len(place), draws))
        chances = np.empty((len(place), size))
        drawn = np.zeros((len(codes), draws, size), np.float32)
        for cells in np.split(order, np.flatnonzero(np.diff(turns[order])) + 1):
            last = np.where(follows[cells, None], levels[source[cells]], known.last[cells, None])
            earlier = drawn[record[cells]] * follows[cells, None, None]
            counts = known.counts[cells, None] + earlier
            same = (np.repeat(part[cells], draws) for part in (since, known.coming, known.until))
            past = History._make([last.ravel(), *same, counts.reshape(-1, size)])
            found = self.chances(past, context[cells].reshape(last.size, -1))
            found = found.reshape(len(cells), draws, size)
            if shared and self.shared.any():
                found *= self.shared.cpu().numpy()
                found /= found.sum(-1, keepdims=True)
            distinct, step = np.unique(steps[cells], return_inverse=True)
            luck = uniform((len(distinct), draws, size), torch.empty(0), rng).numpy()
            # The levels race with exponential clocks, whose rates are their chances.
            waits = -np.log(luck.clip(np.finfo(luck.dtype).tiny))
            levels[cells] = (found / waits[step]).argmax(-1)
            chances[cells] = found.mean(1)
            is_link = links[record[cells], place[cells]]
            counted = earlier + (levels[cells, :, None] == np.arange(size))
            drawn[record[cells[is_link]]] = counted[is_link]
        return levels, chances

    def fit(
        self,
        past: History,
        context: Array,
        truth: Array,
        folds: Tensor,
        steps: int,
        trainer: Trainer,
    ) -> Outcome:
        """Train on cells whose level is `truth` (n,), and whose tasks are in `folds` (n,)."""
        levels = torch.from_numpy(truth).long().to(self.base.device)
        self.base.copy_((torch.bincount(levels, minlength=len(self.base)) + 0.5).log())
        self.base -= self.base.max()
        features, copies = self._inputs(past, context)

        def loss(outputs: Tensor, chosen: Tensor) -> Tensor:
            logs = self._logits(outputs, copies[chosen]).log_softmax(-1)
            return -logs.gather(-1, levels[chosen].expand(logs.shape[:-1])[..., None])[..., 0]

        counts = folds.new_tensor([len(folds)])
        lessons = Lessons(features, self.own, counts, torch.zeros_like(folds), folds, loss)
        return cross_train(self.committee, lessons, "chain", steps, RATE, trainer)

    def _inputs(self, past: History, context: Array) -> tuple[Tensor, Tensor]:
        """The network's features (n, ·), and what vouches for each level (n, levels, COPIES)."""
        levels = np.arange(past.counts.shape[1])
        total = past.counts.sum(1, keepdims=True)
        shares = past.counts / (total + 1)
        last = past.last[:, None] == levels
        coming = past.coming[:, None] == levels
        copies = np.stack([last, coming, shares, shares > 0], -1, dtype=np.float32)
        own = [
            np.log(past.since + SHORT_GAP),
            np.log(past.until + SHORT_GAP),
            np.isnan(past.last),
            np.isnan(past.coming) - 0.5,
            past.last == past.coming,
            np.log1p(total[:, 0]) - 1,
            2 * (shares * last).sum(1) - 1,
        ]
        read = copies[:, self.indicated, :3].reshape(len(copies), -1)
        parts = [np.nan_to_num(np.stack(own, 1)), read, CONTEXT_GAIN * context]
        features = np.concatenate(parts, 1, dtype=np.float32)
        return torch.from_numpy(features).to(self.base), torch.from_numpy(copies).to(self.base)

    def _logits(self, outputs: Tensor, copies: Tensor) -> Tensor:
        own, weights = outputs.tensor_split([len(self.base)], -1)
        own = own + self.base
        if new := copies.shape[-2] - len(self.base):
            rarest = own.min(-1, keepdim=True).values
            own = torch.cat([own, rarest.expand(*own.shape[:-1], new)], -1)
        return own + (copies * (1 + COPY_GAIN * weights[..., None, :])).sum(-1)
