"""Whether reweighted paths can be trusted."""

from torch import Tensor

MIN_ESS = 100


def reliable(mass: Tensor, ess: Tensor, paths: int, slack: float = 0.005) -> Tensor:
    """Whether enough paths carry weight, and the mean weight `mass` is 1 within noise and `slack`.

    The ESS alone can look well when part of the target's law lies where no path went.
    """
    noise = (1 / ess - 1 / paths).clamp_min(0).sqrt()
    return (ess >= min(MIN_ESS, paths / 4)) & (mass.log().abs() <= 5 * noise + slack)
