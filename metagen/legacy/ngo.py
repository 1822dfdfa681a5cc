"""The default operator of format 1, which weighs whole paths of a base that follows the drift.

It can be used and saved again, but not trained: `fit` replaces it with today's default.
"""

from functools import partial

import torch

from metagen import storage
from metagen.legacy.ngo_networks import CorrectedWeights, Linearised, LookAhead
from metagen.legacy.ngo_paths import Guide, guided_paths
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.noise import Antithetic
from metagen.pde.ngo.estimator import Estimate, Estimator, TrainingRange
from metagen.pde.ngo.operator import NGO, restored
from metagen.pde.ngo.paper.paths import LinearView
from metagen.pde.ngo.paper.weighing import Base, weigh

STEPS = 2
# The network corrects the weight alone, so other integrals need this many times the steps.
FOR_TIME_DEPENDENCE = 8
FOR_SOURCE_OR_RATE = 2


class Format1Estimator(Estimator):
    """Its paths come in mirrored pairs, and their weights are normalised."""

    chooses_paths = False

    @classmethod
    def blank(cls, trained: TrainingRange, rng: torch.Generator) -> "Format1Estimator":
        """An estimator with the shapes of a file's tensors."""
        guess = LookAhead(rng) if trained.semilinear else None
        return cls(CorrectedWeights(rng), guess, trained)

    def estimate(
        self, dynamics: Dynamics, paths: int | None, steps: int | None, seed: int
    ) -> Estimate:
        assert paths is not None
        steps = steps or STEPS
        if dynamics.linear and not dynamics.autonomous:
            steps *= FOR_TIME_DEPENDENCE
        elif dynamics.equation.source or callable(dynamics.equation.rate):
            steps *= FOR_SOURCE_OR_RATE
        view = LinearView(dynamics) if dynamics.linear else Linearised(dynamics, self.guess)
        base = Base(Antithetic, partial(guided_paths, view, Guide.of(view)))
        weighed = weigh(self.weights, dynamics, base, paths, steps, seed)
        return weighed.normalised_mean(self.trained.error)


def from_record(record: storage.Record, device: torch.device) -> NGO:
    """Rebuild on `device` the operator in a file of any release."""
    # Such an operator keeps its preset's name when it is saved again in a later format. Only the
    # range of its weight network, which today's default lacks, then tells the two apart.
    if record.settings["operator"]["preset"] == "default" and "weights.low" in record.tensors:
        return restored(record, device, Format1Estimator.blank)
    return NGO.from_record(record, device)
