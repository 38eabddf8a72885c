"""zuko's flows, trained on otstan's objective for a given number of evaluations."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from benchmarks.mixture_targets import GaussianMixture

FLOWS = {"nsf": "Neural spline flow", "maf": "MAF", "polynomial": "Polynomial triangular map"}
BATCH, RATE, LARGEST_GRADIENT = 64, 3e-3, 10.0
EVALUATION_BLOCK = 4096

Push = Callable[[int], tuple[Tensor, Tensor]]


def _flow(kind: str, dim: int) -> torch.nn.Module:
    import zuko

    if kind == "polynomial":
        # One triangular layer whose components have degree five, as in the paper's comparison.
        return zuko.flows.SOSPF(dim, degree=2, transforms=1)
    return {"nsf": zuko.flows.NSF, "maf": zuko.flows.MAF}[kind](dim)


def train_flow(kind: str, target: GaussianMixture, evaluations: int) -> Push:
    """A function from a count to draws and their log densities. It uses torch's global seed.

    The flow runs in its one-pass direction, from the reference to the target, and is given
    the target's true means and sds as its frame, which otstan has to find.
    """
    weights, means, covariances, center, scale = map(
        torch.from_numpy,
        (target.weights, target.means, target.covariances, target.mean, target.sd),
    )
    mixture = MixtureSameFamily(Categorical(weights), MultivariateNormal(means, covariances))
    flow = _flow(kind, target.dim).double()

    def push(count: int) -> tuple[Tensor, Tensor]:
        bound = flow()
        x = bound.base.sample((count,))
        z, log_det = bound.transform.call_and_ladj(x)
        return center + scale * z, bound.base.log_prob(x) - log_det - scale.log().sum()

    steps = evaluations // BATCH
    optimiser = torch.optim.Adam(flow.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, max(steps, 1))
    for _ in range(steps):
        points, log_q = push(BATCH)
        optimiser.zero_grad()
        (log_q - mixture.log_prob(points)).mean().backward()
        torch.nn.utils.clip_grad_norm_(flow.parameters(), LARGEST_GRADIENT)
        optimiser.step()
        schedule.step()

    @torch.no_grad()
    def trained(count: int) -> tuple[Tensor, Tensor]:
        sizes = [min(EVALUATION_BLOCK, count - done) for done in range(0, count, EVALUATION_BLOCK)]
        points, log_q = zip(*map(push, sizes), strict=True)
        return torch.cat(points), torch.cat(log_q)

    return trained
