"""Starting from an earlier fit of the same program to other data."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.proposal import Defensive
from otstan.options import Convex
from otstan.search.start import Earlier
from otstan.training.convex import training_plan, worth_refining
from otstan.training.trained import Trained

# An earlier fit's potential is kept if its divergence on the new data is within this factor.
STILL_FITS = 1.5
# Its shape is worth trying if no coordinate has moved by this many sd, nor any sd by this factor.
LONGEST_MOVE, LARGEST_CHANGE = 4.0, 2.0


def carried(frame: TransportMap, old: TransportMap, new: TransportMap) -> TransportMap:
    """A map in a dense frame, moved as the new data have moved a Gaussian."""
    center = new.unwhiten(old.whiten(frame.center[None]))[0]
    return frame.replace(center=center, scale=carried_factors(frame.scale, old, new))


def carried_factors(factors: Tensor, old: TransportMap, new: TransportMap) -> Tensor:
    return new.scale @ torch.linalg.solve_triangular(old.scale, factors, upper=False)


def is_like(old: TransportMap, new: TransportMap) -> bool:
    """Whether two Gaussians may stand for posteriors of one shape."""
    ratios = new.widths() / old.widths()
    near = (new.center - old.center).abs() < LONGEST_MOVE * old.widths()
    return bool((near & (ratios.maximum(1 / ratios) < LARGEST_CHANGE)).all())


def inherited(job: Job, earlier: Earlier, peak: TransportMap) -> Defensive | None:
    """The earlier units, which hold the posterior's shape, in the new posterior's frame."""
    options, proposal = job.options, earlier.proposal
    free = options.geometry == "whitened" and options.family in ("auto", Convex())
    if not (free and proposal and earlier.peak):
        return None
    return proposal.replace(map=carried(proposal.map, earlier.peak, peak))


def will_do(job: Job, earlier: Earlier, trained: Trained) -> bool:
    """Whether an inherited map is as good as training would make it."""
    bias = trained.sampler.audit
    assert bias is not None
    if worth_refining(job):
        return bias.suffices_for(job.options.draws)
    close = bias.divergence < max(training_plan(job).goal, STILL_FITS * earlier.divergence)
    return close and (job.options.correct or bias.passes())
