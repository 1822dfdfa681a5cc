import torch

from metagen.nn.rotated_adam import RotatedAdam
from metagen.stochastic.seeding import generator


def solved(optimiser_of, steps):
    """The weights after some steps of least squares, on inputs that are nearly the same."""
    rng = generator(0)
    x = torch.randn(200, 1, generator=rng) + 0.03 * torch.randn(200, 6, generator=rng)
    truth = torch.randn(4, 6, generator=rng)
    weight = torch.zeros(4, 6, requires_grad=True)
    optimiser = optimiser_of({"params": [weight], "lr": 0.03, "weight_decay": 0.01})
    for _ in range(steps):
        optimiser.zero_grad()
        (x @ (weight - truth).T).square().mean().backward()
        optimiser.step()
    return weight.detach(), float((weight.detach() - truth).abs().max())


def adam(group):
    return torch.optim.AdamW([group], betas=(0.9, 0.98))


def test_without_rotation_it_is_adamw():
    found, _ = solved(lambda group: RotatedAdam([group | {"rotated": False}]), 30)
    torch.testing.assert_close(found, solved(adam, 30)[0], atol=1e-4, rtol=0)


def test_it_solves_a_problem_on_which_adam_creeps():
    assert solved(lambda group: RotatedAdam([group | {"rotated": True}]), 250)[1] < 0.15
    assert solved(adam, 250)[1] > 0.4
