"""The one runner of exact chains, which goes on until their diagnostics pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.mcmc.convergence import effective_size, rank_diagnostics, slowest
from otstan.mcmc.hmc import State
from otstan.mcmc.kernel import Kernel, advance
from otstan.mcmc.tuning import ACCEPTANCE_AIMS, WINDOWS, tune
from otstan.targets.density import Density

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
# A label's probability must be as precise as this share of independent draws would make a
# probability of one half: 0.009 from 4,000 draws, which puts 0.03 beyond three errors.
LABEL_SHARE = 0.75
# Chains that are this many times short of effective draws take up any costlier move they have.
HASTENING_SHORTFALL = 4.0


@dataclass(frozen=True)
class Run:
    points: Tensor
    """(chains, draws, d), thinned."""
    values: Tensor | None
    ess: Tensor
    rhat: float
    divergent_share: float
    kernel: Kernel
    moves: str = ""
    thinning: float = 1.0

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
    def shortfall(self) -> float:
        """How many times more effective draws the slowest column needs."""
        return float(EFFECTIVE_SHARE * self.points.shape[:2].numel() / self.ess.min())

    @property
    def slow(self) -> bool:
        return not self.shortfall <= 1

    @property
    def passes(self) -> bool:
        return not (self.divergent or self.disagrees or self.slow)


class Chains:
    """Chains in motion. A subclass adds moves for the `labels` that lead its points."""

    labels, moves = 0, "Hamiltonian Monte Carlo steps"

    def __init__(self, density: Density, kernel: Kernel, generator: torch.Generator) -> None:
        self.density, self.kernel, self.generator = density, kernel, generator
        self.state: State | None = None

    def view(self) -> Density:
        return self.kernel.view(self.density)

    def step(self) -> tuple[int, int]:
        """Move every chain. Returns the batches of gradients taken, and how many diverged."""
        view = self.view()
        state = self.state or State.at(view, self.kernel.points)
        move = advance(view, self.kernel, state, self.generator)
        self.state, self.kernel = move.state, self.kernel.replace(points=move.state.points)
        return move.batches, int(move.divergent.sum())

    def read(self) -> tuple[Tensor, ...]:
        """The points on the unconstrained scale, and then their log densities if known."""
        assert self.state is not None
        placed, log_det = self.kernel.place(self.state.points)
        return placed, self.state.values - log_det

    def warm_up(self, windows: tuple[int, ...]) -> None:
        self.state, self.kernel = None, tune(self.density, self.kernel, windows, self.generator)

    def hasten(self) -> bool:
        """Take up a costlier move that mixes better, if one is left."""
        return False


def chain_count(dim: int) -> int:
    return MANY_CHAINS if dim <= MANY_DIMENSIONS else FEW_CHAINS


def run_chains(chains: Chains, draws: int) -> Run:
    """Sample until the diagnostics pass, with smaller steps after divergences."""
    while True:
        stricter = [aim for aim in ACCEPTANCE_AIMS if aim > chains.kernel.aim]
        run = _run(chains, max(draws, FEWEST_DRAWS))
        curable = LARGEST_DIVERGENT_SHARE < run.divergent_share < INCURABLE_DIVERGENT_SHARE
        if not curable or run.stranded or not stricter:
            return run
        chains.kernel = chains.kernel.replace(aim=stricter[0])
        chains.warm_up(WINDOWS[-2:])


def _label_sizes(labels: Tensor) -> Tensor:
    """Ranks suit no column of ties, so a label's ESS is set by the error of each level's share."""
    errors = labels.new_zeros(labels.shape[2])
    for level in labels.unique():
        hits = (labels == level).double()
        errors = errors.maximum(hits.flatten(0, 1).var(0) / effective_size(hits))
    return EFFECTIVE_SHARE / (4 * LABEL_SHARE * errors)


def _run(chains: Chains, draws: int) -> Run:
    count = len(chains.kernel.points)
    length = math.ceil(draws / count)
    burn_in = BURN_IN * min(1.0, count / MANY_CHAINS)
    allowed = GRADIENTS_PER_DRAW * draws
    longest = TRAJECTORIES_PER_DRAW * length
    kept: list[tuple[Tensor, ...]] = []
    done, stride, divergences, goal = 0, 1, 0, math.ceil(length / (1 - burn_in))
    # A batch of a few chains takes nearly as long as a full one, and is charged as one.
    work, pause = 0, FIRST_LOOK * allowed
    watched = None
    while True:
        while done < goal and work < allowed and (work < pause or done < FIRST_LOOK_DRAWS):
            batches, diverged = chains.step()
            done, work, divergences = done + 1, work + count * batches, divergences + diverged
            if done % stride == 0:
                kept.append(chains.read())
            if len(kept) == 4 * length:
                kept, stride = kept[1::2], 2 * stride
        picks = torch.linspace(int(burn_in * len(kept)), len(kept) - 1, length).round().long()
        rows = zip(*(kept[pick] for pick in picks), strict=True)
        points, *values = (torch.stack(row, dim=1) for row in rows)
        labels, own = points.tensor_split([chains.labels], dim=2)
        ess, rhat = points.new_zeros(0), points.new_ones(1)
        if own.numel():
            watched = slowest(own, WATCHED_COLUMNS) if watched is None else watched
            ess, rhat = rank_diagnostics(own[:, :, watched])
            if len(watched) < own.shape[2] and ess.min() >= EFFECTIVE_SHARE * count * length:
                ess, rhat = rank_diagnostics(own)
                watched = ess.argsort()[:WATCHED_COLUMNS]
        ess, share = torch.cat([ess, _label_sizes(labels)]), divergences / (done * count)
        made = chains.kernel, chains.moves, (1 - burn_in) * done / length
        run = Run(points, values[0] if values else None, ess, float(rhat.max()), share, *made)
        if run.shortfall > HASTENING_SHORTFALL and chains.hasten():
            return _run(chains, draws)
        # Five divergences more than allowed are no accident, and running on will not cure them.
        futile = run.stranded or divergences > LARGEST_DIVERGENT_SHARE * done * count + 5
        if (done >= goal and run.passes) or futile or done >= longest or work >= allowed:
            return run
        pause = allowed
        if done < goal:
            continue
        spent = max(done / longest, work / allowed)
        if spent > PATIENT_SHARE and spent * run.shortfall > HOPELESS_OVERRUN:
            return run
        goal = min(longest, math.ceil(done * min(max(1.1 * run.shortfall, 1.15), 3.0)))
