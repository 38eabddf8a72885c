"""The default report is in plain words, names the user's parameters, and gives advice that fits."""

import re
from dataclasses import replace

import pytest
import torch

import otstan
from otstan.checks import report as words
from otstan.checks.verdict import Finding
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.noncentring import Noncentring
from otstan.mcmc.convergence import rank_diagnostics
from otstan.mcmc.kernel import Kernel
from otstan.mcmc.runner import Run
from otstan.options import Options
from otstan.result import posterior_of
from otstan.sampling.sample import from_chains
from otstan.stan import open_model

JARGON = re.compile(
    r"map alone|\bpool|ESS share|unconstrained\[|not enough|[Pp]robe|Pareto|weights"
)
HIERARCHY = "real mu; real<lower=0> tau; vector[3] theta;"


def program(folder, parameters, model):
    path = folder / "model.stan"
    path.write_text(f"parameters {{ {parameters} }} model {{ {model} }}")
    return path


def flat(text):
    return " ".join(text.split())


def report_of(density, points, *, divergent=0.0, changes=(), findings=()):
    """The report on chains that visited these (chains, draws, d) points."""
    ones = torch.ones(density.dim).double()
    metric = Mixture.of(TransportMap.gaussian(0 * ones, ones))
    ess, rhat = rank_diagnostics(points)
    kernel = Kernel(metric, points[:, -1], 0.1, 1.0, 0.8, changes)
    run = Run(points, 0 * points[:, :, 0], ess, float(rhat.max()), divergent, kernel)
    job = Job(density, Options(seed=1), torch.Generator())
    return from_chains(job, run, list(map(Finding, findings)))[0].diagnosis


def independent(dim):
    return torch.randn(8, 500, dim, generator=torch.Generator().manual_seed(1)).double()


@pytest.mark.parametrize(
    ("model", "verdict"), [("s ~ lognormal(0, 1);", "good"), ("s ~ gamma(5, 1);", "corrected")]
)
def test_technical_terms_are_kept_for_the_details(tmp_path, model, verdict):
    fit = otstan.fit(program(tmp_path, "real<lower=0> s;", model), seed=1, family="affine")
    report = fit.diagnose()
    assert str(report).startswith(f"You can use these draws. Verdict: {verdict}.\n")
    assert not JARGON.search(flat(str(report)))
    assert "ESS share" in flat(report.report(details=True))
    fit.save(tmp_path / "run.otstan")
    assert otstan.load(tmp_path / "run.otstan").diagnose().details == report.details


def test_an_improper_posterior_gets_its_cause_and_no_long_number(tmp_path):
    path = program(tmp_path, "real a; real<lower=0> b;", "a ~ std_normal();")
    with pytest.warns(otstan.OtstanWarning, match="do not use them.*improper.*along b") as said:
        fit = otstan.fit(path, seed=1)
    report, posterior = fit.diagnose(), posterior_of(fit)
    assert "bias" not in str(report) and not JARGON.search(str(said[0].message))
    audit = posterior.sampler.audit
    huge = torch.full_like(audit.mean_bias, 1e140)
    for about in (words.about_bias, words.bias_details):
        text = " ".join(about(replace(audit, mean_bias=huge, sd_bias=huge), posterior.layout))
        assert "over 100 sd" in text and not re.search(r"\d{8}", text)


def test_the_parameters_whose_chains_disagree_are_named(tmp_path):
    # The factor's fixed elements have no R-hat, and must not be blamed.
    density = open_model(program(tmp_path, f"cholesky_factor_corr[2] L; {HIERARCHY}", ""))
    points = independent(6)
    points[:4, :, 2] += 5
    points[:4, :, 4] += 1.5
    report = report_of(density, points, findings=["missed"])
    (reason,) = report.reasons
    assert "disagree about tau, theta[2] (R-hat" in reason
    assert report.advice[0] == words.IDENTIFY and words.WORDS["missed"][0] in report.details
    apart = report_of(density, points, findings=["stray"])
    assert (apart.reasons[0], apart.advice[0]) == (words.WORDS["stray"][0], words.JOIN_MODES)


def test_the_parameters_that_mix_slowly_are_named(tmp_path):
    density, points = open_model(program(tmp_path, HIERARCHY, "")), independent(5)
    points[:, :, 2:] = points[:, :100, 2:].repeat_interleave(5, dim=1)
    assert "mix slowly in theta (" in report_of(density, points).reasons[0]


@pytest.mark.parametrize(
    ("parameters", "model", "changed", "advice"),
    [
        (HIERARCHY, "theta ~ normal(mu, tau);", False, "Write theta non-centred"),
        (HIERARCHY, "target += student_t_lpdf(theta | 3, 0, 2 * tau);", False, "Write theta non"),
        (HIERARCHY, "theta ~ normal(mu, tau);", True, words.SMOOTHEN),
        (HIERARCHY, "theta ~ normal(0, 1); 1 ~ normal(theta, tau);", False, words.SMOOTHEN),
        (
            HIERARCHY.replace("vector", "vector<multiplier=tau>"),
            "theta ~ normal(0, tau);",
            False,
            words.SMOOTHEN,
        ),
        (HIERARCHY, 'if (mu > 9) reject("no");', False, words.DECLARE_BOUNDS),
    ],
)
def test_advice_on_divergent_trajectories_fits(tmp_path, parameters, model, changed, advice):
    density = open_model(program(tmp_path, parameters, model))
    changes = (Noncentring(*[torch.zeros(1)] * 5),) * changed
    cure, compare = report_of(density, independent(5), divergent=0.1, changes=changes).advice
    assert cure.startswith(advice) and compare == words.COMPARE
