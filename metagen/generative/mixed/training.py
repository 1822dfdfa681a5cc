"""Train each column's classifier on episodes, for as long as held-out tasks gain."""

import copy
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from metagen.generative.mixed.categories import Categories, Classifier, Inputs
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.nn.episodes import Episodes
from metagen.nn.trainer import Stage, Trainer, recent_average, warmup_and_decay
from metagen.stochastic.seeding import generator, uniform

STEPS = 600
RATES = {"alpha": 0.15, "log_beta": 0.1, "log_band": 0.03, "log_gains": 0.03}
RATE, DECAY = 0.02, 0.3  # of the network's own weights


def fit_categories(
    encoder: SchemaEncoder, rows: Inputs, sizes: list[int], steps: int | None, trainer: Trainer
) -> Categories:
    """Return trained classifiers for `rows`, which hold tasks of the given `sizes` in order.

    Each takes at most `steps` steps. A fifth of the tasks first show how many steps help.
    """
    rng = generator(trainer.seed)
    dim = rows.x.shape[1]
    categories = Categories.blank(dim, encoder.discrete, rng).to(rows.x.device)
    steps = STEPS if steps is None else min(steps, STEPS)
    tasks = [t for t in torch.cat(rows, 1).split(sizes) if len(t) > 1]  # type: ignore[arg-type]
    if len(tasks) >= 4:
        count = min(round(len(tasks) / 5), 48)
        kept = tasks[:-count]
        held = tasks[-count:]
    else:
        kept = [t[len(t) // 4 :] for t in tasks]
        held = [t[: len(t) // 4 + 1] for t in tasks]
    held_out = Episodes(held)
    batches = [
        held_out.draw(max(len(held), 8), 192, rng, min(n, held_out.largest))[:2] for n in (5, 20)
    ]
    for k, column in enumerate(encoder.discrete):
        classifier: Classifier = categories[k]  # type: ignore[assignment]
        name = f"levels of {encoder.names[column.index]}"
        levels = rows.levels[:, k].split(sizes)
        counts = [level[level >= 0].bincount(minlength=column.trained) for level in levels[:2000]]
        classifier.initialise(torch.stack(counts))
        if column.trained > 1:
            trial = _stage(name, steps, Episodes(kept), trainer, batches)
            best = trainer.run(copy.deepcopy(classifier), trial).step
            trainer.run(classifier, _stage(f"{name}, on all tasks", best, Episodes(tasks), trainer))
    return categories.requires_grad_(False)


def _stage(
    name: str,
    steps: int,
    episodes: Episodes,
    trainer: Trainer,
    validation: Sequence[tuple[Tensor, int]] = (),
) -> Stage[Classifier]:
    def optimiser(classifier: Classifier) -> torch.optim.Optimizer:
        groups = []
        for key, weight in classifier.named_parameters():
            rate = next((rate for part, rate in RATES.items() if key.startswith(part)), None)
            decay = 0 if rate or key.endswith("bias") else DECAY
            groups.append({"params": [weight], "lr": rate or RATE, "weight_decay": decay})
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)

    def losses(classifier: Classifier, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        # Some episodes have no support rows, since the prior itself must answer too.
        alone = uniform((), classifier.shares, rng) < 0.1 or classifier.constant
        rows, n, _ = episodes.draw(-(-12 // trainer.size), 64, rng, 0 if alone else None)
        yield _loss(classifier, rows, n)

    def validate(classifier: Classifier) -> float:
        # Without the floor, one mislabelled row would stop a sharp classifier while it still gains.
        floor = 0.1 / len(classifier.shares)
        supported = not classifier.constant
        return sum(float(_loss(classifier, r, n * supported, floor)) for r, n in validation)

    return Stage(
        name,
        steps,
        optimiser,
        losses,
        validate if validation else None,
        warmup_and_decay,
        max_norm=5.0,
        average=recent_average,
        patience=4,
    )


def _loss(classifier: Classifier, packed: Tensor, n: int, floor: float = 0.0) -> Tensor:
    """The mean log loss of the known levels after the first `n` rows of each task, given those."""
    dim = classifier.context.shape[1]
    x, filled, levels = packed.tensor_split([dim, 2 * dim], -1)
    support, queries = (
        Inputs(x[:, part], filled[:, part], levels[:, part].long())
        for part in (slice(n), slice(n, None))
    )
    chances = classifier(queries, classifier.condition(support, len(classifier.shares)))
    level = queries.levels[..., len(classifier.sizes), None]
    known = level >= 0
    found = chances.gather(-1, level.clamp_min(0)) + floor
    return -(found.log() * known).sum() / known.sum().clamp_min(1)
