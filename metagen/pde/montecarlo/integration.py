"""The one loop over time steps."""

from collections.abc import Callable, Iterable, Sequence

from torch import Tensor

Step = Callable[[Tensor, Tensor, Tensor], object]


def integrate(steps: Sequence[Step], times: Tensor, draws: Iterable[Tensor]) -> None:
    """Drive one or more schemes along a time grid, all on one Brownian path.

    Args:
        steps: Functions `step(s, h, dw)` that each advance a state of their own from time `s` to
            `s + h`. The k-th visits every 2ᵏ-th node, with the sums of the increments between.
        times: The nodes, (intervals + 1,), in increasing order and evenly spaced or not.
        draws: Standard normal draws, one tensor an interval.

    Example:
        >>> import torch
        >>> sums = []
        >>> fine, coarse = (lambda s, h, dw: None), (lambda s, h, dw: sums.append(dw.item()))
        >>> integrate([fine, coarse], torch.tensor([0.0, 1.0, 5.0]), torch.ones(2))
        >>> sums
        [3.0]
    """
    nodes, roots = times.unbind(), times.diff().sqrt().unbind()
    waiting: list[Tensor | None] = [None] * len(steps)
    for end, (root, draw) in enumerate(zip(roots, draws, strict=True), 1):
        dw = root * draw
        for level, step in enumerate(steps):
            start = nodes[end - 2**level]
            step(start, nodes[end] - start, dw)
            earlier = waiting[level]
            waiting[level] = dw if earlier is None else None
            if earlier is None or level == len(steps) - 1:
                break
            dw = earlier + dw
