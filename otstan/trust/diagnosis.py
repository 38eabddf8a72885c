"""The verdict on a set of draws, and its report in plain sentences."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import Literal

Verdict = Literal["good", "corrected", "unreliable"]
Method = Literal["map", "importance", "mcmc"]

HEADLINES = {
    "good": "The draws are the map's own, and can be trusted.",
    "corrected": "The map alone was not enough. The draws were corrected, and can be trusted.",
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

    def __repr__(self) -> str:
        lines = [f"Verdict: {self.verdict}. {HEADLINES[self.verdict]}"]
        size = [f"The smallest effective sample size is {self.ess:,.0f}."]
        if self.unstable:
            size.append(
                f"The tails of {listed(self.unstable)} are so heavy that even exact draws give an "
                "unstable mean and sd. Report their quantiles, which can be trusted."
            )
        sentences = self.reasons + (size if self.verdict != "unreliable" else []) + self.notes
        lines += [_bullet(sentence) for sentence in sentences]
        if self.advice:
            lines += ["What to try:", *map(_bullet, self.advice)]
        return "\n".join(lines)


def listed(names: list[str]) -> str:
    more = f" and {len(names) - LISTED_COLUMNS} more" if len(names) > LISTED_COLUMNS else ""
    return ", ".join(names[:LISTED_COLUMNS]) + more


def _bullet(sentence: str) -> str:
    return textwrap.fill(sentence, REPORT_WIDTH, initial_indent="- ", subsequent_indent="  ")
