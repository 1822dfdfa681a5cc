"""One policy for many market scenarios, trained on one set of reweighted paths a step."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from metagen import storage
from metagen.errors import InputError, check_choice, check_count, check_seed, warn
from metagen.nn.layers import mlp
from metagen.nn.trainer import Trainer, adam_stage
from metagen.pde.control.controlled_sde import Control, ControlledSDE, finite
from metagen.pde.equations.inputs import as_points, as_tensor
from metagen.pde.montecarlo.chunks import CHUNK, average
from metagen.pde.montecarlo.weights import normalised, weighted
from metagen.pde.solvers.solution import Solution
from metagen.stochastic.seeding import check_device, generator, uniform

WIDTH = 32
PAIRS = 512  # Of mirrored paths, in a step of training.
START, TRAINING, PATHS = range(3)  # Random streams.


class SharedPolicy(storage.Saveable):
    """Once fitted, `policy(t, x)` is the action at the states `x`.

    A scenario is a drift θ of the noise, dW = θ dt + dB: a number, a vector or `θ(t, x)`. So the
    scenario that adds μ to the drift of X is σ⁻¹μ, the market price of risk.

    Args:
        objective: The "mean" of the scenarios' expected utilities, or the "worst" of them.
        steps: How often the policy acts on the way to the horizon.
        iterations: Of training.
        seed: Of the first weights and the paths of training, or None for fresh noise.
        device: Where the network and its paths live.
        progress: Whether training shows its progress on stderr.

    Raises:
        InputError: If a setting is out of range.

    Example:
        With a cost of a²/2 for a push of a, and the final state as the utility, a = 1 is best.

        >>> control = Control(
        ...     0.0,
        ...     horizon=1.0,
        ...     drift=lambda t, x, a: a,
        ...     shock=lambda t, x, a, dw: dw,
        ...     reward=lambda t, x, a: -a[:, 0] ** 2 / 2,
        ...     utility=lambda x: x[:, 0],
        ... )
        >>> policy = SharedPolicy(steps=1, iterations=80, progress=False).fit(control, [0.0])
        >>> round(policy(0.0, [0.0]).item(), 1)
        1.0
    """

    kind = "policy"

    def __init__(
        self,
        objective: str = "mean",
        *,
        steps: int = 16,
        iterations: int = 300,
        seed: int | None = 0,
        device: str | torch.device = "cpu",
        progress: bool = True,
    ) -> None:
        check_choice("objective", objective, ("mean", "worst"))
        self.objective, self.device, self.progress = objective, check_device(device), progress
        self.steps = check_count("steps", steps, high=1024)
        self.iterations = check_count("iterations", iterations, low=0)
        self.seed = check_seed(seed)
        self._network: _Network | None = None

    @torch.no_grad()
    def fit(self, control: Control, scenarios: Sequence[Any]) -> "SharedPolicy":
        """Train by gradient ascent on the objective, with one set of weighted paths a step.

        The paper ascends a Jensen bound instead, whose optimum ignores the scenarios. Here the
        paths come from the mixture of the scenarios, so no weight exceeds their number.

        Args:
            control: The problem.
            scenarios: Up to 256 drifts of the noise: numbers, vectors (noises,) or `θ(t, x)`.

        Returns:
            This policy.

        Raises:
            InputError: If a function returns the wrong shape, or the utility is not finite.
        """
        sde = ControlledSDE(control, scenarios, self.steps, self.device)
        rng = generator(self.seed, TRAINING)
        network = _Network(len(sde.start), control.actions, self.seed).to(self.device)
        actions = uniform((2 * PAIRS, control.actions), sde.start, rng)
        ends = sde.simulate(lambda t, x: actions, PAIRS, rng)[2]
        reach = (ends - sde.start).abs().nanmedian(0).values
        network.centre[1:], network.scale[0] = sde.start, control.horizon
        network.scale[1:] = (2 * reach).where(reach > 0, 1)

        def loss() -> Tensor:
            gains, weights, _ = sde.simulate(network, PAIRS, rng)
            values = weights @ gains / weights.sum(-1)
            return -(values.mean() if self.objective == "mean" else values.min())

        finite(loss())
        stage = adam_stage("policy", self.iterations, 1e-2, loss)
        if skipped := Trainer(self.seed, self.progress).run(network, stage).skipped:
            warn(f"{skipped} of {self.iterations} steps met NaN or infinity: bound the actions")
        self._network = network
        return self

    def __call__(self, t: Any, x: Any) -> Tensor:
        """Choose the actions.

        Args:
            t: Times within the horizon, which broadcast against the states.
            x: The states, (..., dim).

        Returns:
            The actions, (..., actions).

        Raises:
            InputError: If the policy is not fitted, or `t` or `x` does not suit it.
        """
        network = self._trained()
        x = as_points(x, network.sizes["dim"]).to(network.scale)
        t = as_tensor("t", t).to(x)
        horizon = network.scale[0]
        if (t < 0).any() or (t > horizon).any():
            raise InputError(f"t is outside the policy's horizon, [0, {horizon:g}]")
        try:
            return network(t, x)
        except RuntimeError as error:
            raise InputError(f"t does not broadcast against the states: {error}") from error

    @torch.no_grad()
    def evaluate(
        self, control: Control, scenarios: Sequence[Any], paths: int = 20_000, seed: int | None = 0
    ) -> Solution:
        """Estimate the policy's expected utility in each scenario, from one set of paths.

        Args:
            control: A problem with the sizes of the one that the policy was fitted on.
            scenarios: As for `fit`, and not necessarily the same ones.
            paths: For all the scenarios together; at least four for each.
            seed: Of the paths, or None for fresh noise.

        Returns:
            A `Solution` with one entry a scenario.

        Raises:
            InputError: If the policy is not fitted, the sizes differ, or the utility is not finite.
        """
        sde, network = ControlledSDE(control, scenarios, self.steps, self.device), self._trained()
        if network.sizes != {"dim": len(sde.start), "actions": control.actions}:
            raise InputError(f"this policy serves a control of other sizes: {network.sizes}")
        pairs, seed = check_count("paths", paths, 4 * len(scenarios)) // 2, check_seed(seed)

        def job(index: int, count: int) -> Tensor:
            gains, weights, _ = sde.simulate(network, count, generator(seed, PATHS, index))
            return weighted(weights, finite(gains)).unflatten(-1, (2, -1)).mean(-2)

        per_chunk = max(CHUNK // WIDTH, 4 * len(scenarios))
        moments = average(job, pairs, per_chunk, (4, len(scenarios)), sde.start)
        value, stderr, _, ess = normalised(moments, 2 * pairs)
        return Solution(value, stderr, None, ess, "policy", 2 * pairs, self.steps)

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "SharedPolicy":
        """Rebuild on `device` the policy in a file's `record`. `metagen.load` calls this."""
        policy = cls(**record.settings["policy"], device=device)
        network = record.restore(lambda: _Network(**record.settings["sizes"], seed=0))
        policy._network = network.to(device).requires_grad_(False)
        return policy

    def _saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        network = self._trained()
        return {"policy": self._settings(), "sizes": network.sizes}, network.state_dict()

    def _summary(self) -> dict[str, Any]:
        return self._settings() | self._trained().sizes

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("objective", "steps", "iterations", "seed")}

    def _trained(self) -> "_Network":
        if self._network is None:
            raise InputError("this policy is not trained: call fit first")
        return self._network


class _Network(nn.Module):
    centre: Tensor
    scale: Tensor

    def __init__(self, dim: int, actions: int, seed: int) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "actions": actions}
        self.layers = mlp([1 + dim, WIDTH, WIDTH, actions], generator(seed, START))
        self.register_buffer("centre", torch.zeros(1 + dim, dtype=torch.float32))
        self.register_buffer("scale", torch.ones(1 + dim, dtype=torch.float32))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        t, x = torch.broadcast_tensors(t[..., None], x)
        # Far from the paths of training, the action stays near its last sound value.
        return self.layers(((torch.cat([t[..., :1], x], -1) - self.centre) / self.scale).asinh())
