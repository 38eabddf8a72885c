"""Aiming a proposal at the places where training showed its map to be too thin."""

from __future__ import annotations

import math

import torch

from otstan.correction.weights import Pool
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import totals
from otstan.maps.proposal import CHECKING_SHARES, Defensive

# A point is under-served when its weight would be this many times the average.
HEAVY_WEIGHT, WEIGHT_CAP = 2.0, 20.0
# Inverting the map is costly, so only points that their own round's map left this short are tried.
SUSPECT_WEIGHT = 1.1
# Nothing is gained if such points hold less than this share of the posterior.
SMALLEST_MASS = 0.002
MOST_FOCI, FEWEST_MEMBERS, FOCUSED_SHARE = 6, 3, 0.12
SPREAD_RANGE = (0.75, 1.5)


def focused(transport: TransportMap, seen: Pool) -> Defensive:
    """A defensive proposal with an extra normal on each cluster of heavy weights.

    `seen` holds the points that training evaluated. They only shape the proposal, and are not
    used again as its draws, so they bias nothing. Points cluster by the parameter that is most
    extreme in them.
    """
    plain = Defensive(transport)
    log_p = seen.log_density - seen.log_mass
    rows = (log_p - seen.log_map > math.log(SUSPECT_WEIGHT)).nonzero()[:, 0]
    if seen.weights[rows].sum() < SMALLEST_MASS:
        return plain
    x, weights = transport.inverse(seen.points[rows]), seen.weights[rows]
    ratios = (log_p[rows] - transport.push(x)[1] - plain.log_ratio(x)).exp().nan_to_num(0)
    heavy = ratios > HEAVY_WEIGHT
    if weights[heavy].sum() < SMALLEST_MASS:
        return plain
    x, need = x[heavy], (weights * ratios.clamp(max=WEIGHT_CAP))[heavy]
    directions = plain.directions()
    along = x if directions is None else x @ directions.mT
    clusters = torch.cat([along, -along], dim=1).argmax(1)
    needs = totals(clusters, need, 2 * transport.dim)
    needs = needs * (clusters.bincount(minlength=len(needs)) >= FEWEST_MEMBERS)
    foci, shares = [], []
    for cluster in needs.argsort(descending=True)[:MOST_FOCI].tolist():
        if needs[cluster] > 0:
            members = x[clusters == cluster]
            weights = need[clusters == cluster] / needs[cluster]
            mean = weights @ members
            spread = (weights @ (members - mean).square()).mean().sqrt().clamp(*SPREAD_RANGE)
            foci.append(torch.cat([mean, spread[None]]))
            shares.append(float(needs[cluster]))
    if not foci:
        return plain
    own = [share * (1 - FOCUSED_SHARE) for share in CHECKING_SHARES]
    extra = [FOCUSED_SHARE * share / sum(shares) for share in shares]
    return Defensive(transport, (*own, *extra), torch.stack(foci))
