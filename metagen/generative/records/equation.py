"""Train the equation by its likelihood, and add each network that held-out tasks bear out."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from metagen.generative.records import paths
from metagen.generative.records.correction import crps
from metagen.generative.records.dynamics import Dynamics
from metagen.generative.records.kalman import Evidence, Spans, log_likelihood, run_filter
from metagen.nn.trainer import Outcome, Stage, Trainer, hold_and_decay
from metagen.stochastic.seeding import generator, permutation

BATCH_ROWS = 700  # of one step, about
JUDGED_ROWS = 2500  # that are held out from the networks, at most
WIDE = 16  # numbers. With more, both shrink by the square, as a row's memory grows by it.
FORECAST_SHARE = 0.5  # of a step's records. Fitted one step ahead alone, errors compound.
LINEAR_STEPS = 100
NETWORK_STEPS = 200
POLISH_STEPS = 40
LINEAR_RATES = (0.08, 0.0)  # for the linear part, and for the networks
NETWORK_RATES = (0.02, 0.01)
POLISH_RATES = (0.025, 0.00125)
NETWORK_DECAY = 0.1
BETAS = (0.8, 0.95)  # Adam's memory is short, as the stages are.
ROUND = 10  # steps between validations
PATIENCE = 2
NEWEST_SHARE = 0.2  # of the running average of the weights that is validated
MIN_GAIN = 0.003  # nats for each held-out cell, which a network must earn to stay
STRONG_GAIN = 0.02  # A drift that earns as much is also tried one step ahead.
JUDGED_DRAWS = 32


@dataclass(frozen=True)
class EquationFit:
    """The training records, and the stages that run on them.

    Args:
        evidence: All the records, on one grid.
        sizes: Each one's number of places.
        rows: The number of their rows.
        most: Gives the steps that a stage may take, from its default.
        trainer: Runs the stages.
    """

    evidence: Evidence
    sizes: Tensor
    rows: int
    most: Callable[[int], int]
    trainer: Trainer

    def train(self, dynamics: Dynamics, held: Tensor, networks: Sequence[str]) -> list[Outcome]:
        """Train `dynamics` in place. The records marked `held` judge the `networks` to try."""
        everyone = torch.arange(len(self.sizes))
        earlier = (self.sizes * held).cumsum(0) - self.sizes
        held = held & (earlier < self._affordable(JUDGED_ROWS)) & bool(networks)
        pool = everyone[~held]
        judges = everyone[held]
        share = FORECAST_SHARE
        self.trainer.run(dynamics, self._stage("equation", LINEAR_STEPS, pool, LINEAR_RATES, share))
        outcomes = []
        gains = {}
        for name in networks if len(judges) else ():
            trial, outcome = self._with_network(dynamics, name, pool, judges, share)
            gains[name] = self._score(dynamics, judges, share) - outcome.score
            if gains[name] > MIN_GAIN:
                _adopt(dynamics, trial)
                outcomes.append(outcome)

        # The filter's forecast has one mode and follows the mean's drift. Training on it distorts
        # a strong drift, so one is tried one step ahead too, and judged by simulated forecasts.
        if gains.get("drift", 0) > STRONG_GAIN:
            trial, outcome = self._with_network(dynamics, "drift", pool, judges, 0.0)
            errors = self._forecast_errors(trial, judges) / self._forecast_errors(dynamics, judges)
            if errors.nanmean() < 1:
                _adopt(dynamics, trial)
                outcomes.append(outcome)
                share = 0.0
        stage = self._stage("equation, on all tasks", POLISH_STEPS, everyone, POLISH_RATES, share)
        self.trainer.run(dynamics, stage)
        return outcomes

    def _affordable(self, rows: int) -> int:
        return int(rows * min(WIDE / self.evidence.values.shape[-1], 1) ** 2)

    def _with_network(
        self, dynamics: Dynamics, name: str, pool: Tensor, judges: Tensor, share: float
    ) -> tuple[Dynamics, Outcome]:
        """A copy that uses the network `name`, trained for as long as the `judges` gain."""
        trial = copy.deepcopy(dynamics)
        trial.networks = tuple(sorted({*trial.networks, name}))
        stage = replace(
            self._stage(name, NETWORK_STEPS, pool, NETWORK_RATES, share),
            validate=lambda network: self._score(network, judges, share),
            average=lambda step: NEWEST_SHARE,
            patience=PATIENCE,
            every=ROUND,
        )
        return trial, self.trainer.run(trial, stage)

    def _stage(
        self, name: str, steps: int, pool: Tensor, rates: tuple[float, float], share: float
    ) -> Stage[Dynamics]:
        batch = max(self._affordable(BATCH_ROWS) * len(self.sizes) // int(self.sizes.sum()), 1)
        cells = float((~self.evidence.values.isnan()).sum())

        def losses(network: Dynamics, step: int, rng: torch.Generator) -> list[Tensor]:
            chosen = pool[permutation(len(pool), rng)[:batch]]
            prior = network.penalty(len(self.sizes), self.rows) / cells
            return [self._loss(network, chosen, share, rng) + prior]

        def optimiser(network: Dynamics) -> torch.optim.Optimizer:
            groups = [
                {"params": network.linear_weights(), "lr": rates[0], "weight_decay": 0.0},
                {"params": network.network_weights(), "lr": rates[1]},
            ]
            return torch.optim.AdamW(groups, betas=BETAS, weight_decay=NETWORK_DECAY, foreach=True)

        steps = self.most(steps)
        return Stage(name, steps, optimiser, losses, schedule=hold_and_decay, max_norm=1.0)

    def _loss(
        self, dynamics: Dynamics, chosen: Tensor, share: float, rng: torch.Generator
    ) -> Tensor:
        """Minus an average cell's log likelihood. A `share` of the records end as forecasts."""
        lengths, order = self.sizes[chosen].sort(descending=True, stable=True)
        luck, place = torch.rand(2, len(chosen), generator=rng, dtype=torch.float64)
        cuts = (1 + place * (lengths - 1)).long().where(luck < share, lengths)
        total = log_likelihood(dynamics, self._some(chosen[order]), Spans(lengths, cuts))
        cells = (~self.evidence.values.isnan()).sum() / len(self.sizes)
        return -total / (len(chosen) * cells)

    def _score(self, dynamics: Dynamics, judges: Tensor, share: float) -> float:
        return float(self._loss(dynamics, judges, share, generator(self.trainer.seed, 1)))

    def _some(self, chosen: Tensor) -> Evidence:
        length = int(self.sizes[chosen].max())
        times, covariates, values, blur, _ = self.evidence
        return Evidence(
            times[chosen, :length],
            covariates[chosen],
            values[chosen, :length],
            blur[chosen, :length],
        )

    def _forecast_errors(self, dynamics: Dynamics, judges: Tensor) -> Tensor:
        """Each number's score, (numbers,), for paths through the records' second halves."""
        whole = self._some(judges)
        late = torch.arange(whole.times.shape[1]) >= self.sizes[judges, None] // 2
        late = late[..., None].to(whole.times.device)
        wanted = late & ~whole.values.isnan()
        errors = whole.values.new_zeros(dynamics.numbers)
        if not wanted.any():
            return errors
        filtered = run_filter(
            dynamics, whole._replace(values=whole.values.masked_fill(late, torch.nan))
        )
        truth = (whole.values - filtered.trend) / dynamics.trend.unit - filtered.stacked("expected")
        draws = paths.deviations(dynamics, filtered, wanted, JUDGED_DRAWS, None).double()
        scores = crps(draws.sort(-1).values, truth[wanted][:, None])
        return errors.index_add_(0, wanted.nonzero()[:, 2], scores)


def _adopt(dynamics: Dynamics, trial: Dynamics) -> None:
    dynamics.load_state_dict(trial.state_dict())
    dynamics.networks = trial.networks
