"""Simulate once, then answer for many drifts by reweighting the same paths."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from metagen.errors import InputError, check_count, check_seed, warn
from metagen.pde.bank.paths import MixtureProposal, Paths
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import Equation, Payoff
from metagen.pde.equations.family import DriftFamily, check_family, scenarios
from metagen.pde.equations.guesses import LINEAR
from metagen.pde.equations.inputs import as_points, as_tensor, call
from metagen.pde.montecarlo.chunks import CHUNK
from metagen.pde.montecarlo.weights import reliable
from metagen.pde.solvers.solution import Solution
from metagen.pde.solvers.solver import solve_directly
from metagen.stochastic.girsanov import effective_sample_size
from metagen.stochastic.processes import Field
from metagen.stochastic.seeding import generator

NOT_SERVED = "a bank serves linear parabolic equations with no obstacle: use pde.solve for this"
MAX_NUMBERS = 2**30  # That a bank may hold: 4 GB in float32.
PILOT_PATHS = 512
MAX_LOST = 1e-3  # The share of a scenario's weight that may lie on exploded paths.
MAX_GAP = 0.05  # Between the two time grids, as a share of what a path pays.
MAX_TAIL = 1.0  # Of Pareto's k, as estimated. A tail that went on like that would have no mean.
TAIL_PATHS = 25
MAIN, PILOT = 0, 1  # Random streams.


@dataclass(frozen=True, eq=False)
class BankSolution(Solution):
    """A `Solution` of shape (scenarios, points). Where `sound` is False, `stderr` is infinite."""

    sound: Tensor = field(kw_only=True)


class _Payouts(NamedTuple):
    """What the bank keeps of one payoff."""

    lines: Tensor  # The controlled payouts' intercept and slopes in δ: (grids, points, ·, paths).
    slopes: Tensor  # Of the regression on the martingales.
    size: Tensor  # The root mean square payout, (points, 1).
    excess: Tensor  # Each payout's distance from the median, with no control to mask its tail.


class PathBank:
    """Paths from the points `x` at one time `t`, which serve every drift in `family`.

    The family is linear in its coefficients, so Girsanov's log weight is a quadratic in them. The
    bank keeps that quadratic for each path, and a scenario then touches no time step.

    Each path draws its own coefficients from a Gaussian, which a trial run fits so that the weights
    are as even as possible over the family. The integrals of the noise have known means under every
    drift, so they serve as control variates. The same noise runs on two Euler grids, which both
    follow the events and cycles of the equation and the family. `bias` comes from their gap.

    A bank holds about 3 · points · paths · steps · dim numbers, and at most 2³⁰ (4 GB in float32).

    Args:
        equation: A linear parabolic equation with an invertible volatility.
        family: The drifts that may be added to the equation's own.
        t: One time; 0 unless given, but an initial-value equation needs it.
        x: The points, (points, dim).
        paths: From each point; at least 100.
        steps: 16 unless given, and more for stiff or time-dependent coefficients. The answer is
            extrapolated from this grid and one of half the steps, so its bias is of second order.
        base: The coefficients of one drift to draw all paths from. Unless given, each path draws
            its own from a Gaussian that is learned for the family.
        seed: Of the paths, or None for fresh noise.

    Raises:
        InputError: If the bank does not serve the equation, or would hold over 2³⁰ numbers.

    Example:
        The mean at t = 1 of dX = c dt + dW from 0 is c.

        >>> mean = Equation(1, initial=lambda x: x[..., 0])
        >>> bank = PathBank(mean, DriftFamily.polynomial(0), t=1.0, x=[0.0], paths=500)
        >>> bank.solve([0.25, 0.75]).value.numpy().round(3).tolist()
        [[0.25], [0.75]]
    """

    def __init__(
        self,
        equation: Equation,
        family: DriftFamily,
        t: Any = None,
        x: Any = None,
        *,
        paths: int = 4000,
        steps: int | None = None,
        base: Any = None,
        seed: int | None = 0,
    ) -> None:
        check_family(equation, family)
        if x is None or (t is None and equation.initial is not None):
            raise InputError(f"a bank needs {'the points x=' if x is None else 'the time t='}")
        time = as_tensor("t", 0.0 if t is None else t).detach()
        if time.ndim:
            raise InputError(f"t has shape {tuple(time.shape)}, but a bank serves one time")
        points = as_points(x, equation.dim).detach().flatten(0, -2)
        self._equation, self._family, self._seed = equation, family, check_seed(seed)
        self._middle = ((family.low + family.high) / 2).to(points.device)
        self._dynamics = Dynamics(family.member(equation, self._middle), time, points, family.basis)
        if equation.elliptic or equation.obstacle is not None or not self._dynamics.linear:
            raise InputError(NOT_SERVED)
        self._stiffness = self._largest_slope() * self._dynamics.duration.item()
        self.paths, self.steps = check_count("paths", paths, 100), self._steps(steps)
        self._check_size()
        law = self._base(base)
        rng = generator(self._seed, MAIN)
        self._paths = held = Paths(self._dynamics, family, law, paths, self.steps, rng)
        if LINEAR in self._dynamics.guesses.disproved:
            raise InputError(NOT_SERVED)
        log_base = law.posterior(held.score, held.information)[0]
        columns = [-log_base[..., None], held.score, -held.information.flatten(-2) / 2]
        self._statistics = torch.cat(columns, -1).to(self._dynamics.x).mT.contiguous()
        with torch.no_grad():
            self._controlled = self._control(self._dynamics.payoff)

    def solve(
        self,
        coefficients: Any = None,
        *,
        drift: Field | None = None,
        payoff: Payoff | None = None,
        fresh: bool = False,
    ) -> BankSolution:
        """Estimate u for each row of `coefficients`, or for any one `drift(t, x)`.

        Autograd reaches the coefficients, and the parameters of `drift` and `payoff`.

        The stored paths cannot serve a scenario if:

        - the effective sample size of its weights is under 100, or under a quarter of the paths if
          that is fewer;
        - its mean weight differs from 1 by more than noise, so it goes where no stored path went;
        - weight × payout has a heavy tail (Pareto's k over 1), or no path pays and there is no
          domain;
        - over 0.1% of its weight lies on paths that exploded;
        - the two time grids differ, beyond noise, by over 5% of the value plus a typical payout;
        - `drift` jumps or cycles between the nodes of the coarser grid.

        Args:
            coefficients: (terms,) or (scenarios, terms).
            drift: A whole drift, in place of coefficients. It is read at every step of every path.
            payoff: `payoff(x)` replaces the equation's initial or terminal condition.
            fresh: Whether to simulate, with `pde.solve`, what the stored paths cannot serve.

        Returns:
            A solution of shape (scenarios, points). Without `fresh`, a scenario that the paths
            cannot serve has `sound` False and an infinite `stderr`, and gives a warning.

        Raises:
            InputError: Unless just one of `coefficients` and `drift` is given, in the right shape.
        """
        if (coefficients is None) == (drift is None):
            raise InputError("give either coefficients or drift=")
        equation, controlled = self._equation, self._controlled
        if payoff is not None:
            name = "terminal" if equation.initial is None else "initial"
            equation = replace(equation, **{name: payoff})  # type: ignore[arg-type]
            position = self._dynamics.position
            controlled = self._control(lambda y: call("payoff", payoff, y.shape[:-1], position(y)))
        if drift is None:
            rows = scenarios(self._family, coefficients)
            answers = self._for_coefficients(rows, controlled)
        else:
            answers = self._for_drift(drift, controlled)
        unsound = answers[1].isinf()
        if fresh:
            for row in unsound.any(1).nonzero()[:, 0].tolist():
                member = (
                    self._family.member(equation, rows[row])
                    if drift is None
                    else replace(equation, drift=drift)
                )
                answers[:, row, unsound[row]] = self._simulated(member, unsound[row]).to(answers)
        elif unsound.any():
            warn(
                f"the bank cannot serve {int(unsound.any(1).sum()):,} of {len(unsound):,} "
                "scenarios: they lie too far from its paths, pay most where few paths went, "
                "explode, or need more steps or breaks. See .sound, and pass fresh=True to "
                "simulate them"
            )
        value, (stderr, bias, ess) = answers[0], answers[1:].detach()
        return BankSolution(
            value, stderr, bias, ess, "bank", self.paths, self.steps, sound=stderr.isfinite()
        )

    def _for_coefficients(self, rows: Tensor, payouts: _Payouts) -> Tensor:
        """Both the log weight and the controlled payout are polynomials in the coefficients."""
        lines, _, size, excess = payouts
        offsets = (rows.to(self._middle) - self._middle).to(lines)
        linear = torch.cat([torch.ones_like(offsets[:, :1]), offsets], 1)
        quadratic = torch.cat([linear, (offsets[:, :, None] * offsets[:, None]).flatten(1)], 1)
        count = max(1, CHUNK // self._paths.lost.numel())
        pairs = zip(quadratic.split(count), linear.split(count), strict=True)
        sums = [
            self._sums(powers @ self._statistics, line @ lines, excess) for powers, line in pairs
        ]
        return self._checked(torch.cat(sums, -1), size)

    def _for_drift(self, drift: Field, payouts: _Payouts) -> Tensor:
        held, (lines, slopes, size, excess) = self._paths, payouts
        parts = [
            grid.reweigh(lambda t, x: call("drift", drift, x.shape, t, x)) for grid in held.grids
        ]
        log_weights, shift = (held.stack(iter(part)) for part in zip(*parts, strict=True))
        samples = lines[:, :, :1] + (shift @ slopes).mT
        sums = self._sums(log_weights[:, :, None] + self._statistics[:, :, :1], samples, excess)
        return self._checked(sums, size, self._follows(drift))

    def _follows(self, drift: Field) -> bool:
        """Whether the coarser grid has the drift's jumps as nodes, and resolves its cycles."""
        own = self._dynamics
        other = Dynamics(replace(self._equation, drift=drift), own.t, own.x)
        knots, nodes = other.grid(other.cells), own.grid(self.steps)[::2]
        shared = (knots[:, None] - nodes).abs().amin(1) <= 1e-5 * own.duration
        resolved = (torch.searchsorted(nodes.contiguous(), knots).diff() >= 3).all()
        return bool(shared.all() if other.timeline.nudge else shared.all() or resolved)

    def _control(self, payoff: Payoff) -> _Payouts:
        """Regress the payouts on the martingales, whose mean under any drift is known."""
        held = self._paths
        payouts, shares = held.payouts(payoff), self._statistics[:, :, :1].double().softmax(-1)
        controls, paid = held.martingales.double(), payouts.detach().double()[..., None]
        size = (shares @ paid.square()).sqrt()[0, :, 0]
        controls = controls[..., : max(held.terms, self.paths // 20)]  # More would fit the noise.
        controls = controls - shares @ controls
        weighted = controls.mT * shares
        gram = weighted @ controls
        ridge = torch.diag_embed(1e-6 * gram.diagonal(0, -2, -1) + 1e-200)
        slopes = torch.linalg.solve(gram + ridge, weighted @ paid).to(payouts)
        slopes = torch.nn.functional.pad(
            slopes, (0, 0, 0, held.martingales.shape[-1] - len(gram[0, 0]))
        )
        intercept = payouts[..., None] - held.martingales @ slopes
        lines = torch.cat([intercept, (held.response @ slopes[:, :, None])[..., 0]], -1)
        raw = payouts[0, :, None].detach()
        excess = (raw - raw.median(-1, keepdim=True).values).abs() / size[..., None].to(raw)
        return _Payouts(lines.mT.contiguous(), slopes, size, excess)

    def _sums(self, log_weights: Tensor, samples: Tensor, excess: Tensor) -> Tensor:
        """Reduce (grids, points, scenarios, paths) to the quantities that `_checked` unpacks."""
        weights = (log_weights / math.log(2)).clamp_(-40, 40).exp2_()  # Thrice as fast as exp.
        total = weights.sum(-1)
        means = torch.linalg.vecdot(weights, samples) / total
        with torch.no_grad():
            fine, coarse = (samples - means[..., None]).mul_(weights)
            share = (total[0] / (2 * total[1]))[..., None]
            # Each path's part in the error. They are scaled so that fourth powers stay in range.
            parts = fine.addcmul_(coarse, share, value=-1)
            length = parts.norm(dim=-1)
            dof = parts.div_(length[..., None]).square_().norm(dim=-1).pow(-2).nan_to_num(math.inf)
            ess, tail = (total / weights.norm(dim=-1)).square(), _tail_index(weights[0] * excess)
            lost = self._paths.lost[:, :, None]
            lost = (weights * lost).sum(-1) / total if lost.any() else 0 * total
        stderr = 2 * length / total[0].detach()
        return torch.cat([means, total / self.paths, ess, lost, torch.stack([stderr, dof, tail])])

    def _checked(self, sums: Tensor, size: Tensor, followed: bool = True) -> Tensor:
        """The value, its standard error, its bias and the ESS, as (4, scenarios, points).

        The ESS looks at the weights alone, and `tail` at weight × payout. `dof` counts the paths
        that share the estimate's variance.
        """
        (fine, coarse), mass, ess, lost, (stderr, dof, tail) = sums.split([2, 2, 2, 2, 3])
        value, gap = 2 * fine - coarse, (fine - coarse).abs()
        # The grids differ by the first-order error. The next term is smaller by the step's size.
        step = (self._stiffness + 2 * self._dynamics.cells) / self.steps
        bias = gap * (step + gap / (value.abs() + gap)).nan_to_num(0) + 1e-6 * size
        stderr = stderr * (1 + 3 / dof)  # Student's quantile, with room for the tail's skew.
        resolved = (gap <= MAX_GAP * (size + value.abs()) + 3 * stderr) & followed
        covered = (tail <= MAX_TAIL) | (stderr <= 1e-5 * size)
        weighed = (reliable(mass, ess, self.paths) & (lost <= MAX_LOST)).all(0)
        paid = (size > 0) | (self._equation.domain is not None)  # On a wall, 0 can be exact.
        sound = resolved & covered & weighed & paid
        return torch.stack([value, stderr.where(sound, math.inf), bias, ess[0]]).mT

    def _simulated(self, member: Equation, points: Tensor) -> Tensor:
        dynamics = self._dynamics
        found = solve_directly(
            member, dynamics.t, dynamics.x[points], paths=self.paths, seed=self._seed
        )
        assert found.bias is not None
        ess = torch.full_like(found.stderr, found.paths)
        return torch.stack([found.value, found.stderr, found.bias, ess])

    def _largest_slope(self) -> float:
        """The stiffness of the family's middle drift, or of its extreme ones if that is more."""
        family, own = self._family, self._dynamics
        members = (family.member(self._equation, c).drift for c in (family.low, family.high))
        # The copies are made first, or they would keep the middle drift's cached stiffness.
        others = [own.with_drift(partial(own.ito, drift)) for drift in members]
        return max(each.stiffness for each in (*others, own))

    def _base(self, coefficients: Any) -> MixtureProposal:
        family, dynamics, middle = self._family, self._dynamics, self._middle
        root = torch.diag(family.high - family.low).to(middle) / math.sqrt(12)
        if coefficients is not None:
            rows = scenarios(family, coefficients).detach().to(middle)
            if len(rows) > 1:
                raise InputError(f"base must be one row of coefficients, not {len(rows)}")
            return MixtureProposal(rows[0] - middle, 0 * root)
        start, count = MixtureProposal(0 * middle, root), max(PILOT_PATHS // len(dynamics.x), 8)
        pilot = Paths(dynamics, family, start, count, self.steps, generator(self._seed, PILOT))
        offsets = family.sample(256, self._seed).to(middle) - middle
        return start.fitted(
            pilot.score[0].flatten(0, 1), pilot.information[0].flatten(0, 1), offsets
        )

    def _steps(self, steps: int | None) -> int:
        dynamics = self._dynamics
        if steps is None:
            least = 16 if dynamics.autonomous else max(56, 8 * dynamics.cells)
            crossings = dynamics.duration.item() / dynamics.crossing_time  # From wall to wall.
            steps = math.ceil(max(least, min(16 * max(self._stiffness, crossings), 1024)))
        steps = max(check_count("steps", steps, 2), 2 * dynamics.cells)
        return steps + steps % 2

    def _check_size(self) -> None:
        (points, dim), terms = self._dynamics.x.shape, len(self._family.basis)
        numbers = points * self.paths * (3 * self.steps * dim + 8 * terms * (terms + dim))
        if numbers > MAX_NUMBERS:
            raise InputError(
                f"this bank would hold {numbers:,} numbers, but the limit is {MAX_NUMBERS:,}: "
                "give fewer points, paths or steps"
            )


def _tail_index(values: Tensor) -> Tensor:
    """Pareto's k for each row of positive `values`, by Hill's estimate from its largest entries.

    It is 0 where 100 entries or a tenth of them share the sum, which spares most rows the search,
    and infinite where fewer than 10 do.
    """
    shared = effective_sample_size(values.sum(-1), values.norm(dim=-1).square())
    index = torch.zeros_like(shared)
    if (few := shared < min(100, values.shape[-1] / 10)).any():
        logs = values[few].topk(TAIL_PATHS).values.log()
        index[few] = (logs[:, :-1] - logs[:, -1:]).mean(-1)
    return index.where(shared >= 10, math.inf)
