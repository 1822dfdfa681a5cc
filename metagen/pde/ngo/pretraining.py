"""The random family of the shipped operator, and the command that trains it.

    python -m metagen.pde.ngo.pretraining metagen/pde/ngo/pretrained.safetensors --seed 0

The family has 800 equations in 1 to 40 dimensions, with double wells and neural drifts among them.
No ready-made problem is a member: payoffs are random functions of sums, projections and maxima, and
sources are random combinations of bounded terms.
"""

import argparse
import math
from collections.abc import Callable

import torch
from torch import Tensor

from metagen.files import check_writable
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import Equation, Payoff, Source
from metagen.pde.ngo.estimator import TrainingRange
from metagen.pde.ngo.operator import NGO
from metagen.stochastic.processes import Field
from metagen.stochastic.seeding import generator, normal, positions, uniform

DIMS = (1, 1, 2, 2, 3, 5, 10, 10, 20, 40)
MEMBERS = 400  # Of each kind, linear and semi-linear.
ITERATIONS = 3000
CURVES: tuple[Callable[[Tensor], Tensor], ...] = (
    torch.sin,
    torch.tanh,
    torch.asinh,
    torch.relu,
    torch.square,
    torch.nn.functional.softplus,
    lambda v: (-v.square() / 2).exp(),
    lambda v: (1 + v.square()).sqrt(),
)


class RandomEquation:
    """Draws the parts of one equation. Time and noise are 1, as the networks see no units."""

    def __init__(self, seed: int, index: int) -> None:
        self.rng, self.like = generator(seed, index), torch.empty(0, dtype=torch.float32)
        self.dim = DIMS[self._choice(len(DIMS))]

    def task(self, semilinear: bool) -> Dynamics:
        """An equation, and a point to solve it at."""
        strength = self._between(0.1, 2) * self._choice(2) if semilinear else self._between(0.3, 10)
        equation = Equation(
            self.dim,
            terminal=self._function(),
            horizon=1.0,
            drift=self._drift(strength) if strength else None,
            source=self._source() if semilinear else None,
        )
        return Dynamics(equation, 0.0, self._vector(self._between(0.1, 1.5))[None])

    def _drift(self, strength: float) -> Field:
        """A constant, and a random choice among linear, cubic, periodic and neural terms."""
        dim, level = self.dim, self._vector(self._between(0.1, 1.5))
        slopes = strength * (self._vector(0.4) - 0.3).clamp_max(1.5 / strength)
        first, second = (self._normal(dim, dim) / math.sqrt(dim) for _ in range(2))
        cubic, wave = strength**2 * self._between(0.02, 0.4), math.sqrt(strength)
        well = min(strength, 3.0) * self._between(0.1, 1)
        terms: list[Field] = [
            lambda t, x: slopes * x,
            lambda t, x: x * (well - cubic * x.square()),
            lambda t, x: x * (well - cubic * x.square().mean(-1, keepdim=True)),
            lambda t, x: x @ (first - first.T) * (strength / 4) - x * (strength / 4),
            lambda t, x: wave / 2 * (wave * x + level + t).sin(),
            lambda t, x: (wave * x @ first + level).tanh() @ second * (wave / 1.5),
        ]
        chosen = [terms[self._choice(len(terms))] for _ in range(1 + self._choice(2))]
        return lambda t, x: sum((term(t, x) for term in chosen), level)

    def _function(self) -> Payoff:
        """A curve of a standardised summary of the state."""
        inner, outer = (CURVES[self._choice(len(CURVES))] for _ in range(2))
        shift, gain = self._vector(self._between(0.05, 1)), self._between(0.5, 2)
        loads, axes = 1 + self._vector(self._between(0.03, 1)), self._normal(self.dim, 3)
        summaries: list[Payoff] = [
            lambda x: inner(gain * x + shift) @ loads,
            lambda x: (x + shift).square() @ loads.abs(),
            lambda x: (0.5 + (x + shift).square() @ loads.abs()).sqrt(),
            lambda x: x @ loads,
            lambda x: inner(x @ axes / math.sqrt(self.dim)).sum(-1),
            lambda x: (x + shift).amax(-1),
        ]
        summary, curved = summaries[self._choice(len(summaries))], self._choice(3)
        values = summary(self._normal(256, self.dim))
        centre, spread = values.mean() + values.std() * self._normal(), values.std() + 1e-3
        if not curved:
            return lambda x: (summary(x) - centre) / spread
        return lambda x: outer(gain / 2 * (summary(x) - centre) / spread)

    def _source(self) -> Source:
        a, b, c, d, e = (
            0.5 * self._normal(5) * (uniform((5,), self.like, self.rng) < 0.6)
        ).tolist()
        axis, running = self._vector(1.0) / math.sqrt(self.dim), self._function()

        def source(t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
            in_z = a * (1 + z.square().sum(-1)).sqrt() + (b + c * u.tanh()) * (z @ axis)
            return in_z + (d + 0.1) * (u + t).cos() + (e * running(x) if e else 0)

        return source

    def _choice(self, count: int) -> int:
        return int(positions(count, 1, self.rng))

    def _between(self, low: float, high: float) -> float:
        """Log-uniform."""
        return low * (high / low) ** uniform((), self.like, self.rng).item()

    def _normal(self, *shape: int) -> Tensor:
        return normal(shape, self.like, self.rng)

    def _vector(self, size: float) -> Tensor:
        """Normal numbers, which for one draw in three are the same in every coordinate."""
        return size * self._normal(self.dim if self._choice(3) else 1).expand(self.dim)


def pretrain(seed: int = 0, iterations: int = ITERATIONS, progress: bool = True) -> NGO:
    """Train an operator on the random family. The defaults give the shipped one."""
    count = 2 * min(MEMBERS, 2 + iterations // 4)
    tasks = [RandomEquation(seed, index).task(bool(index % 2)) for index in range(count)]
    ngo, held_out = NGO(iterations=iterations, seed=seed, progress=progress), count // 100
    return ngo._train(tasks[held_out:], tasks[:held_out], TrainingRange(None, None, True))


def main(argv: list[str] | None = None) -> None:
    """Train the operator, and write it to the file that the command names."""
    parser = argparse.ArgumentParser(description="Train the NGO that metagen ships.")
    parser.add_argument("file", help="the safetensors file to write")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, default=ITERATIONS)
    arguments = parser.parse_args(argv)
    check_writable(arguments.file)
    pretrain(arguments.seed, arguments.iterations).save(arguments.file)


if __name__ == "__main__":
    main()
