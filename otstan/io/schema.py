"""What a saved fit holds: its records, their tags, and the upgrades from older formats."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

from otstan.checks import audit, diagnosis, verdict
from otstan.discrete import effects, gibbs, label_fit, label_sampler, mean_field, mixed, strata
from otstan.io.codec import Upgrade
from otstan.maps import conditional, continuous, features, groups, mixture, noncentring, proposal
from otstan.maps.leaning import Leaning
from otstan.mcmc import kernel
from otstan.multilevel.sampler import ConditionalSampler
from otstan.posterior import Provenance
from otstan.potentials import maximum, quadratic, ridge
from otstan.records import Record
from otstan.sampling import sampler
from otstan.sampling.sample import Sample
from otstan.stan import Program
from otstan.targets.layout import Layout


@dataclass(frozen=True)
class SavedModel:
    """All that it takes to build the density again, but its data."""

    engine: Literal["embedded", "compiled", "torch"]
    dim: int
    layout: Layout
    program: Program | None = None
    seed: int = 0
    """It feeds the random numbers of the transformed data block."""
    discrete: Any = None
    """The description of the density that wraps the program, if one does."""
    log_constant: float | None = None
    levels: dict[str, dict[int, float]] = field(default_factory=dict)
    """The share of the saved draws at each level of each discrete column."""
    plain: bool = True
    """False if the model's plain values were seen to differ from its usual ones."""


@dataclass(frozen=True)
class SavedFit:
    model: SavedModel
    sampler: Record
    sample: Sample
    provenance: Provenance
    witness: tuple[Tensor, Tensor]
    """A few reference points, and where the map took them when it was saved."""


# A file names its records by these tags, so a class may be renamed or moved, but not its tag.
TAGS: dict[str, type] = {
    "SavedFit": SavedFit,
    "SavedModel": SavedModel,
    "Program": Program,
    "Layout": Layout,
    "Provenance": Provenance,
    "Sample": Sample,
    "Diagnosis": diagnosis.Diagnosis,
    "Quadratic": quadratic.Quadratic,
    "LowRank": quadratic.LowRank,
    "Ridge": ridge.Ridge,
    "Maximum": maximum.Maximum,
    "TransportMap": continuous.TransportMap,
    "Mixture": mixture.Mixture,
    "Noncentring": noncentring.Noncentring,
    "Grouping": groups.Grouping,
    "Leaning": Leaning,
    "Features": features.Features,
    "LocalMap": conditional.LocalMap,
    "ConditionalMap": conditional.ConditionalMap,
    "Nested": conditional.Nested,
    "Defensive": proposal.Defensive,
    "Blend": proposal.Blend,
    "Atlas": proposal.Atlas,
    "Audit": audit.Audit,
    "Kernel": kernel.Kernel,
    "Finding": verdict.Finding,
    "Sampler": sampler.Sampler,
    "ConditionalSampler": ConditionalSampler,
    "MixedMap": mixed.MixedMap,
    "MeanFieldMap": mean_field.MeanFieldMap,
    "Stratum": strata.Stratum,
    "LevelSampler": strata.LevelSampler,
    "Effects": effects.Effects,
    "GibbsChains": gibbs.GibbsChains,
    "GibbsSampler": label_sampler.GibbsSampler,
    "SummedSampler": label_sampler.SummedSampler,
    "Unfitted": label_fit.Unfitted,
}


def _with_findings(tag: str, old: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Version 1 kept a sampler's verdict as flags and sentences."""
    if tag == "GibbsChains":
        old.pop("stride", None)
    if tag not in ("Sampler", "LevelSampler", "GibbsSampler", "SummedSampler", "Unfitted"):
        return tag, old
    faults = (*old.pop("faults", ()), *filter(None, [old.pop("wild_tails", "")]))
    texts = {"fault": faults, "advised": old.pop("advice", ()), "doubt": old.pop("doubts", ())}
    flags = {
        "covered": old.pop("vouched", tag != "Sampler"),
        "missed": old.pop("refuted", False),
        "stray": old.get("scattered") is not None,
    }
    found = [verdict.Finding(kind, (text,)) for kind, own in texts.items() for text in own]
    found += [verdict.Finding(kind) for kind, flag in flags.items() if flag]
    return tag, {**old, "findings": tuple(found)}


# The first takes each record of version 1 to version 2, and so on up to `archive.VERSION`.
UPGRADES: tuple[Upgrade, ...] = (_with_findings,)
