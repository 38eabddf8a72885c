"""Crossed and nested effects with several scales, against the closed forms of a normal model."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import otstan
from otstan.job import running
from otstan.maps.groups import Grouping
from otstan.multilevel.bases import framed, stretched
from otstan.options import Options
from otstan.result import posterior_of
from otstan.stan import Program, open_model
from tests.multilevel.test_fits import LEVELS, assert_evidence, assert_levels, fitted

SIZES, ROWS = (4, 6, 40), 400
RNG = np.random.default_rng(1)
LABELS = [RNG.integers(size, size=ROWS) for size in SIZES]
DESIGN = np.column_stack(
    [np.ones(ROWS), *(np.eye(n)[own] for n, own in zip(SIZES, LABELS, strict=True))]
)
Y = DESIGN @ RNG.normal(0, np.repeat([1, 0.1, 0.2, 0.5], [1, *SIZES])) + RNG.normal(size=ROWS)
DATA = {"N": ROWS, "g": np.array(LABELS) + 1, "y": Y, "parent": np.arange(40) % 6 + 1}
# The prior of the second and third factors, and their part of the mean.
FORMS = {
    "centred": ("b | 0, s[2]", "c | 0, s[3]", "b[g[2]] + c[g[3]]"),
    "non-centred": ("b | 0, 1", "c | 0, 1", "s[2] * b[g[2]] + s[3] * c[g[3]]"),
    "variance and precision": ("b | 0, sqrt(s[2])", "c | 0, inv_sqrt(s[3])", "b[g[2]] + c[g[3]]"),
    "nested": ("b | 0, s[2]", "c | b[parent], s[3]", "c[g[3]]"),
}


def program(form):
    second, third, mean = FORMS[form]
    return f"""data {{ int N; array[3, N] int g; vector[N] y; array[40] int parent; }}
    parameters {{ vector<lower=0>[3] s; real mu; vector[4] a; vector[6] b; vector[40] c; }}
    model {{
      target += exponential_lpdf(s | 1) + std_normal_lpdf(mu) + normal_lpdf(a | 0, s[1]);
      target += normal_lpdf({second}) + normal_lpdf({third});
      target += normal_lpdf(y | mu + a[g[1]] + {mean}, 1);
    }}"""


def lost_nats(density, grouping, shared):
    """The divergence of the best independent normals in these coordinates from the exact locals."""
    local = torch.cat([torch.zeros(1, 51), torch.eye(51)]).double()[..., None]
    points = grouping.place(shared.expand(52, -1), local)
    slopes = grouping.pull(points, density.with_gradient(points)[1])[1][..., 0]
    precision = slopes[0] - slopes[1:]
    return float(precision.diagonal().log().sum() - precision.logdet()) / 2


@pytest.mark.parametrize("form", FORMS)
def test_the_locals_stay_apart_down_every_neck(form):
    density = open_model(Program("crossed", program(form)), DATA)
    closing = torch.tensor([-1, -1, 1 if "precision" in form else -1]).double().diag()
    center = closing.sum(0)
    points = torch.nn.functional.pad(torch.cat([center[None], center + closing]), (0, 51))
    with running(density, Options(seed=1), progress=False) as job:
        grouping = Grouping(torch.arange(3), torch.arange(3, 54)[:, None], loose=True)
        grouping = framed(job, stretched(job, grouping, points), points)
    # The first factor's scale leaves the others' conditional laws alone, so nothing is lost to it.
    assert lost_nats(density, grouping, center + 7 * closing[0]) < 1e-4
    # One fixed basis loses more with every unit of depth.
    for way in (*closing, closing.sum(0)):
        deep, deeper = (lost_nats(density, grouping, center + depth * way) for depth in (7, 10))
        assert deep < 1 and abs(deeper - deep) < 0.05


@pytest.fixture(scope="module")
def exact():
    """The log of the scales' posterior on a grid of their logs, and the log evidence."""
    grids = np.arange(-12, 2, 0.2), np.arange(-12, 2, 0.2), np.arange(-2, 0.4, 0.1)
    logs = torch.cartesian_prod(*map(torch.from_numpy, grids))
    gram, scores, heights = torch.from_numpy(DESIGN.T @ DESIGN), torch.from_numpy(DESIGN.T @ Y), []
    for part in logs.split(1000):
        sd = torch.nn.functional.pad(part.repeat_interleave(torch.tensor(SIZES), 1), (1, 0)).exp()
        root = torch.linalg.cholesky(torch.eye(51) + sd[:, None] * gram * sd[..., None])
        half = torch.linalg.solve_triangular(root, (sd * scores)[..., None], upper=False)
        own = half.square().sum((1, 2)) / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1)
        heights.append(own + (part - part.exp()).sum(1))
    table = torch.cat(heights).view(*map(len, grids)).numpy()
    volume = math.log(0.2 * 0.2 * 0.1)
    return grids, table, special.logsumexp(table) + stats.norm.logpdf(Y).sum() + volume


@pytest.mark.parametrize("form", ["centred", "non-centred"])
def test_three_scales_are_right_without_mcmc(tmp_path, exact, form):
    (grids, table, evidence), fit = exact, fitted(tmp_path, program(form), DATA)
    assert fit.diagnose().method != "mcmc" and fit.map.local.grouping.leaning
    assert_evidence(fit, evidence)
    for axis, others in enumerate([(1, 2), (0, 2)]):
        masses = special.softmax(table).sum(others).cumsum()
        quantiles = np.exp(np.interp(LEVELS, masses, grids[axis] + 0.1))
        assert_levels(fit, fit.stan_variable("s")[:, axis], quantiles)


def test_a_saved_fit_keeps_its_map_and_starts_another(tmp_path, exact):
    fit = fitted(tmp_path, program("non-centred"), DATA)
    fit.save(tmp_path / "fit.otstan")
    loaded, points = otstan.load(tmp_path / "fit.otstan"), posterior_of(fit).sample.points[:20]
    assert torch.equal(loaded.map.log_prob(points), fit.map.log_prob(points))
    again = fitted(tmp_path, program("non-centred"), DATA, warm_start=loaded)
    assert again.map.local.grouping.leaning
    assert_evidence(again, exact[2])


def test_only_its_own_members_are_centred_by_a_scale_where_the_intercept_is_a_global():
    text = """data { int N; array[3, N] int g; vector[N] y; }
        parameters { vector<lower=0>[2] s; real mu; vector[6] b; vector[40] c; }
        model { b ~ std_normal(); c ~ std_normal();
                y ~ normal(mu + s[1] * b[g[2]] + s[2] * c[g[3]], 1); }"""
    density = open_model(Program("crossed", text), {name: DATA[name] for name in ("N", "g", "y")})
    points = torch.cat([torch.zeros(1, 49), torch.eye(3, 49)]).double()
    with running(density, Options(seed=1), progress=False) as job:
        grouping = Grouping(torch.arange(3), torch.arange(3, 49)[:, None], loose=True)
        stretch = stretched(job, grouping, points).stretch
    exact = -torch.eye(3)[:, :2].repeat_interleave(torch.tensor([6, 40]), 1).double()
    torch.testing.assert_close(stretch, exact, rtol=0.01, atol=0)


def test_an_autoregression_s_coefficient_is_no_scale():
    text = """parameters { real<lower=0, upper=1> phi; real<lower=0> s; real mu; vector[30] h; }
        model { h[1] ~ normal(mu, s / sqrt(1 - phi^2));
                h[2:] ~ normal(mu + phi * (h[:29] - mu), s); 1 ~ normal(h, 1); }"""
    density = open_model(Program("chain", text), {})
    points = torch.cat([torch.zeros(1, 33), 0.3 * torch.eye(2, 33)]).double()
    points[:, 0] -= 1
    with running(density, Options(seed=1), progress=False) as job:
        grouping = Grouping(torch.arange(2), torch.arange(2, 33)[:, None], loose=True)
        grouping = framed(job, stretched(job, grouping, points), points)
    assert not grouping.stretch.any() and grouping.leaning is None
