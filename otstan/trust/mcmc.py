"""The last resort: exact MCMC, tuned from the map, and run until its diagnostics pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.targets.density import Density
from otstan.trust.convergence import rank_diagnostics, slowest
from otstan.trust.hmc import State
from otstan.trust.kernel import Kernel, advance
from otstan.trust.tuning import ACCEPTANCE_AIMS, WINDOWS, tune

# Many chains share the cost of each batch; in many dimensions their warm-up outweighs that.
MANY_CHAINS, FEW_CHAINS, MANY_DIMENSIONS = 32, 16, 100
# Beyond the second share, refinement has already shown that shorter steps do not help.
LARGEST_DIVERGENT_SHARE, INCURABLE_DIVERGENT_SHARE = 5e-4, 0.02
# With 2,000 effective draws, 0.1 sd is 4.5 standard errors of a mean.
FEWEST_DRAWS, EFFECTIVE_SHARE = 4000, 0.5
LARGEST_RHAT, STRANDED_RHAT = 1.05, 1.8
# The share of a run of many chains that is dropped. Fewer chains run longer, so a smaller share
# spans as many autocorrelation times: about seven, once the run passes.
BURN_IN = 0.1
# Until they pass, only this many of the slowest coordinates are checked.
WATCHED_COLUMNS = 32
# The bound on one run's cost, in gradients and in trajectories for each draw asked for.
GRADIENTS_PER_DRAW, TRAJECTORIES_PER_DRAW = 1000, 60
# After this share of the bound, give up if the whole of it would fall short by this factor.
PATIENT_SHARE, HOPELESS_OVERRUN = 0.1, 3.0
# Costly chains are first looked at after this share of the bound, in case they are going nowhere.
FIRST_LOOK, FIRST_LOOK_DRAWS = 0.04, 24


@dataclass(frozen=True)
class Run:
    points: Tensor
    """(chains, draws, d), thinned."""
    values: Tensor
    ess: Tensor
    rhat: float
    divergent_share: float
    kernel: Kernel

    @property
    def stranded(self) -> bool:
        """Whether the chains have barely left their starts, so that running on is futile."""
        return not self.rhat < STRANDED_RHAT

    @property
    def divergent(self) -> bool:
        return self.divergent_share > LARGEST_DIVERGENT_SHARE

    @property
    def disagrees(self) -> bool:
        return not self.rhat <= LARGEST_RHAT

    @property
    def slow(self) -> bool:
        return not self.ess.min() >= EFFECTIVE_SHARE * self.values.numel()

    @property
    def faults(self) -> list[str]:
        found = []
        if self.divergent:
            found.append(f"{self.divergent_share:.2%} of its trajectories diverged")
        if self.disagrees:
            found.append(f"its chains disagree (R-hat {self.rhat:.3g})")
        if self.slow:
            found.append(f"it mixes slowly ({float(self.ess.min()):.0f} effective draws)")
        return found


def chain_count(dim: int) -> int:
    return MANY_CHAINS if dim <= MANY_DIMENSIONS else FEW_CHAINS


def run_chains(density: Density, kernel: Kernel, draws: int, generator: torch.Generator) -> Run:
    """Sample until the diagnostics pass, with smaller steps after divergences."""
    while True:
        stricter = [aim for aim in ACCEPTANCE_AIMS if aim > kernel.aim]
        run = _run(density, kernel, max(draws, FEWEST_DRAWS), generator)
        curable = LARGEST_DIVERGENT_SHARE < run.divergent_share < INCURABLE_DIVERGENT_SHARE
        if not curable or run.stranded or not stricter:
            return run
        kernel = tune(density, run.kernel.replace(aim=stricter[0]), WINDOWS[-2:], generator)


def _run(density: Density, kernel: Kernel, draws: int, generator: torch.Generator) -> Run:
    chains = len(kernel.points)
    length = math.ceil(draws / chains)
    burn_in = BURN_IN * min(1.0, chains / MANY_CHAINS)
    allowed = GRADIENTS_PER_DRAW * draws
    longest = TRAJECTORIES_PER_DRAW * length
    view = kernel.view(density)
    state = State.at(view, kernel.points)
    kept: list[tuple[Tensor, Tensor]] = []
    done, stride, divergences, goal = 0, 1, 0, math.ceil(length / (1 - burn_in))
    # A batch of a few chains takes nearly as long as a full one, and is charged as one.
    work, pause = 0, FIRST_LOOK * allowed
    watched = None
    while True:
        while done < goal and work < allowed and (work < pause or done < FIRST_LOOK_DRAWS):
            move = advance(view, kernel, state, generator)
            state, done, work = move.state, done + 1, work + chains * move.batches
            divergences += int(move.divergent.sum())
            if done % stride == 0:
                placed, log_det = kernel.place(state.points)
                kept.append((placed, state.values - log_det))
            if len(kept) == 4 * length:
                kept, stride = kept[1::2], 2 * stride
        picks = torch.linspace(int(burn_in * len(kept)), len(kept) - 1, length).round().long()
        points, values = (torch.stack([kept[i][j] for i in picks], dim=1) for j in range(2))
        watched = slowest(points, WATCHED_COLUMNS) if watched is None else watched
        ess, rhat = rank_diagnostics(points[:, :, watched])
        if len(watched) < density.dim and ess.min() >= EFFECTIVE_SHARE * values.numel():
            ess, rhat = rank_diagnostics(points)
            watched = ess.argsort()[:WATCHED_COLUMNS]
        share = divergences / (done * chains)
        tuned = kernel.replace(points=state.points)
        run = Run(points, values, ess, float(rhat.max()), share, tuned)
        # Five divergences more than allowed are no accident, and running on will not cure them.
        futile = run.stranded or divergences > LARGEST_DIVERGENT_SHARE * done * chains + 5
        if (done >= goal and not run.faults) or futile or done >= longest or work >= allowed:
            return run
        pause = allowed
        if done < goal:
            continue
        shortfall = EFFECTIVE_SHARE * values.numel() / float(ess.min())
        spent = max(done / longest, work / allowed)
        if spent > PATIENT_SHARE and spent * shortfall > HOPELESS_OVERRUN:
            return run
        goal = min(longest, math.ceil(done * min(max(1.1 * shortfall, 1.15), 3.0)))
