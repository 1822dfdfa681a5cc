"""What the meta prior, the learned start and the diffusion network add to preset="diffusion"."""

import numpy as np

from experiments.common import families, harness
from experiments.common.fewshot import fitted, moons, nats
from metagen.generative import TaskDiffusion

SHOTS = 60
TEST_ROWS = 200
NEW_TASKS = 4
STEPS = (0, 30, 100)
PRESETS = {
    "whole": TaskDiffusion(),
    "no diffusion network": TaskDiffusion(task_diffusion=False),
    "no learned start": TaskDiffusion(meta_start=False),
    "no meta prior": TaskDiffusion(meta_prior=False),
}


def moved_moons() -> tuple[families.Tasks, list[np.ndarray]]:
    """Tasks that share a shape: moons, each moved and scaled at random."""
    rng = np.random.default_rng(0)
    tasks = [
        rng.normal(0, 2, 2) + rng.uniform(0.8, 1.25) * moons(SHOTS + TEST_ROWS, seed)
        for seed in range(20)
    ]
    return {str(k): rows for k, rows in enumerate(tasks[NEW_TASKS:])}, tasks[:NEW_TASKS]


def run(quick: bool) -> harness.Outcome:
    """Held-out nats a row after 60 rows of a new task, by the steps that its networks train."""
    sources = {"moons": moved_moons()}
    if not quick:
        sources["flights"] = families.split("flights")
    numbers: dict = {}
    for family, (training, new) in sources.items():
        numbers[family] = {}
        for name, preset in list(PRESETS.items())[: 1 if quick else None]:
            prior = fitted(training, 2 if quick else None, preset)
            numbers[family][name] = {
                steps: [
                    nats(prior.adapt(rows[:SHOTS], steps), rows[SHOTS:][:TEST_ROWS])
                    for rows in new[: 1 if quick else NEW_TASKS]
                ]
                for steps in ((1,) if quick else STEPS)
            }
    return numbers, None


if __name__ == "__main__":
    harness.main("diffusion_ablation", run)
