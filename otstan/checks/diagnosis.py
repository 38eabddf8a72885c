"""The verdict on a set of draws, and its report in plain sentences."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import Literal

Verdict = Literal["good", "corrected", "unreliable"]
Method = Literal["map", "importance", "mcmc"]

HEADLINES = {
    "good": "You can use these draws.",
    "corrected": "You can use these draws.",
    "unreliable": "Do not use these draws.",
}
REPORT_WIDTH = 96
LISTED_COLUMNS = 4


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """Whether to trust the draws. Printing it gives the report."""

    verdict: Verdict
    method: Method
    """What produced the draws."""
    ess: float
    """The smallest effective sample size over the parameters, allowing for the map's bias."""
    reasons: list[str]
    """The sentences behind the verdict."""
    advice: list[str] = field(default_factory=list)
    """What to try next."""
    notes: list[str] = field(default_factory=list)
    """How the fit was made: its modes, its search and its warm start."""
    unstable: list[str] = field(default_factory=list)
    """Columns whose quantiles are right, but whose mean and sd are not to be used."""
    details: list[str] = field(default_factory=list)
    """What the checks measured, in the method's own terms. The default report leaves it out."""

    @property
    def headline(self) -> str:
        """Whether to use the draws, in one line."""
        return f"{HEADLINES[self.verdict]} Verdict: {self.verdict}."

    def report(self, *, details: bool = False) -> str:
        """The report in plain words. With `details`, what the checks measured follows it."""
        findings = list(self.reasons)
        if self.verdict != "unreliable":
            findings.append(f"The smallest effective sample size is {self.ess:,.0f}.")
            if self.unstable:
                findings.append(
                    f"The tails of {listed(self.unstable)} are so heavy that even exact draws give "
                    "an unstable mean and sd. Report their quantiles, which can be trusted."
                )
        parts = [
            section(self.headline, findings) or self.headline,
            section("What to try:", self.advice),
            section("How the fit was made:", self.notes),
            section("Details:", self.details if details else []),
        ]
        return "\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.report()


def section(title: str, sentences: list[str]) -> str:
    """A title over its bullets, or nothing if there are none."""
    return "\n".join([title, *map(_bullet, sentences)]) if sentences else ""


def listed(names: list[str]) -> str:
    more = f" and {len(names) - LISTED_COLUMNS} more" if len(names) > LISTED_COLUMNS else ""
    return ", ".join(names[:LISTED_COLUMNS]) + more


def _bullet(sentence: str) -> str:
    return textwrap.fill(sentence, REPORT_WIDTH, initial_indent="- ", subsequent_indent="  ")
