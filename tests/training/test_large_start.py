"""In many dimensions the summit of a density can lie far from all of its mass."""

import pytest
import torch
from torch.nn.functional import logsigmoid

import otstan
from otstan.targets.torch_target import TorchDensity
from tests.training.test_scan import normal, start_of

ITEMS, PEOPLE = 10, 300


def item_response():
    """At its summit the abilities are tiny, and the discriminations huge."""
    generator = torch.Generator().manual_seed(1)
    logits = torch.randn(PEOPLE, 1, generator=generator) + torch.linspace(-1, 1, ITEMS)
    signs = 2 * logits.sigmoid().bernoulli(generator=generator).double() - 1

    def log_density(x):
        logs, ease, ability = x[:, None].split([ITEMS, ITEMS, PEOPLE], 2)
        return (
            logsigmoid(signs * (logs.exp() * ability.mT + ease)).sum((1, 2)) - x.square().sum(1) / 2
        )

    return log_density


@pytest.mark.parametrize("places", [(0,), (-3, 3)], ids=["one mode", "two modes"])
def test_the_gaussian_and_the_chains_start_in_the_mass_of_every_mode(places):
    rest = item_response()

    def log_density(x):
        modes = torch.stack([normal(x[:, 0], place, 0.5) for place in places])
        return modes.logsumexp(0) + rest(x[:, 1:])

    start = start_of(TorchDensity(otstan.Target(log_density, 1 + 2 * ITEMS + PEOPLE)))
    points = start.gaussians[0].draw(8, torch.Generator().manual_seed(1))
    if len(places) > 1:
        assert set(start.scattered[:, 0].sign().tolist()) == {-1, 1}
    if start.scattered is not None:
        points = torch.cat([points, start.scattered])
    # The abilities came from their prior, so a posterior draw's mean square is a chi-square's.
    assert ((points[:, -PEOPLE:].square().mean(1) - 1).abs() < 4 * (2 / PEOPLE) ** 0.5).all()
