"""What the checks found, and the one rule that turns it into a verdict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from otstan.checks.audit import Audit
from otstan.checks.diagnosis import Method, Verdict
from otstan.records import Record

EVERY = ("map", "importance", "mcmc")
# For each kind of finding, the methods whose draws it rules out. report.py has its words.
RULES_OUT: dict[str, tuple[str, ...]] = {
    kind: methods
    for methods, kinds in {
        (): "covered doubted tiled stranded rejects labelled advised",
        ("map",): "biased unchecked level_error label_error one_mode untrained unsummed doubt",
        ("importance",): "uneven",
        ("map", "importance"): "uncovered missed stray many_peaks",
        EVERY: "improper rounded budget unseen diverged disagree apart slow unvisited unexplored "
        "lost one_start wrong_form rough_mass fault",
    }.items()
    for kind in kinds.split()
}


@dataclass(frozen=True)
class Finding(Record):
    """A fact about the posterior, or about one way of drawing from it. None is ever taken back."""

    kind: str
    names: tuple[str, ...] = ()
    """The columns that it concerns."""
    numbers: tuple[float, ...] = ()
    level: str = ""
    """The level of the discrete parameters at which it was found, if any."""

    def __post_init__(self) -> None:
        if self.kind not in RULES_OUT:
            raise ValueError(f"no finding is of the kind {self.kind!r:.60}")

    @property
    def fatal(self) -> bool:
        return RULES_OUT[self.kind] == EVERY


COVERED = Finding("covered")
"""Probes found no mass beyond the reach of the weighted points."""


def objections(findings: Sequence[Finding], method: Method, bias: Audit | None) -> list[Finding]:
    """Why draws by this method cannot be trusted, the gravest reasons only."""
    against = [finding for finding in findings if method in RULES_OUT[finding.kind]]
    if against:
        return [finding for finding in against if finding.fatal] or against
    if method == "map" and not (bias and bias.passes()):
        return [Finding("biased" if bias else "unchecked")]
    # Chains go wherever the density leads, but weights know only where the proposal went.
    return [] if method == "mcmc" or COVERED in findings else [Finding("uncovered")]


def verdict(findings: Sequence[Finding], method: Method, bias: Audit | None) -> Verdict:
    if objections(findings, method, bias):
        return "unreliable"
    return "good" if method == "map" else "corrected"
