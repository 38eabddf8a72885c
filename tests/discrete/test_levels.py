import pickle

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import binom, norm

import otstan
from benchmarks.discrete_studies import change_point, model_choice, shares
from otstan.errors import ArgumentError, DataError, ProgramError

pytestmark = pytest.mark.slow

# Four standard errors, in sd, of a mean of the default number of draws.
NOISE = 4 / 4000**0.5
TWO_NORMALS = """
data { int k; }
parameters { real x; }
model { x ~ normal(3 * k, k); target += log(k); }
generated quantities { real standard = (x - 3 * k) / k; }
"""


def variation(draws, name, levels, exact):
    return np.abs(shares(draws.stan_variable(name), levels) - exact).sum() / 2


def test_change_point_with_a_hundred_levels(fit, stan_models):
    data, evidence, shapes, rates = change_point()
    levels, exact = range(1, 101), softmax(evidence)
    result = fit(
        stan_models / "change_point.stan", data, discrete={"change": otstan.Ordinal(levels)}
    )
    assert result.diagnose().verdict != "unreliable"
    assert variation(result, "change", levels, exact) < 0.02
    assert variation(result.sample(100_000, seed=1, correct=False), "change", levels, exact) < 0.02
    for name, shape, rate in zip(("early", "late"), shapes, rates, strict=True):
        mean = exact @ (shape / rate)
        sd = (exact @ (shape * (shape + 1) / rate**2) - mean**2) ** 0.5
        assert abs(result.stan_variable(name).mean() - mean) < NOISE * sd
        assert result.stan_variable(name).std() == pytest.approx(sd, rel=NOISE)
    found = result.log_evidence
    assert abs(found.value - logsumexp(evidence)) < 4 * found.error + 1e-3
    k, early, late = map(result.stan_variable, ("change", "early", "late"))
    assert k.dtype == np.int64
    np.testing.assert_allclose(result.stan_variable("expected_total"), k * early + (101 - k) * late)


@pytest.mark.parametrize("scale", [None, 0.01])
def test_model_choice_does_not_depend_on_the_scale(fit, stan_models, scale):
    data, exact = model_choice()
    evidence, means, covariances = map(np.array, zip(*exact, strict=True))
    weights, levels = softmax(evidence), otstan.Nominal([1, 2, 3], scale=scale)
    result = fit(
        stan_models / "model_choice.stan", data, discrete={"terms": levels}, family="affine"
    )
    assert result.diagnose().verdict == ("corrected" if scale else "good")
    assert variation(result, "terms", [1, 2, 3], weights) < 0.02
    mean = weights @ means
    sd = np.sqrt(weights @ (covariances.diagonal(0, 1, 2) + means**2) - mean**2)
    assert (np.abs(result.stan_variable("beta").mean(0) - mean) < NOISE * sd).all()


@pytest.mark.filterwarnings("ignore:The draws are unreliable")
@pytest.mark.parametrize("kind", [otstan.Nominal, otstan.Ordinal])
def test_a_coupled_map_is_a_transport_map_with_the_density_it_claims(fit, kind):
    levels = kind([1, 2], scale=0.5, kappa=2)
    options = {"correct": False, "geometry": "euclidean", "family": "affine"}
    transport = fit(TWO_NORMALS, discrete={"k": levels}, **options).map
    x = transport.reference(40_000, torch.Generator().manual_seed(0))
    y = transport.forward(x)
    grid = torch.linspace(-15, 25, 4001, dtype=torch.float64)
    for level in (1, 2):
        density = transport.log_prob(torch.stack([0 * grid + level, grid], dim=1)).exp() * 0.01
        share = float((y[:, 0] == level).double().mean())
        assert float(density.sum()) == pytest.approx(share, abs=4 * 0.5 / 200)
        assert share == pytest.approx(level / 3, abs=0.02)
        mean = float(density @ grid / density.sum())
        assert mean == pytest.approx(float(y[y[:, 0] == level, 1].mean()), abs=0.05)
        # Training must undo the pull of each level's cell on x₂.
        assert mean == pytest.approx(3 * level, abs=0.3 * level)

    # The gradient of a convex function is monotone.
    one_hot = torch.nn.functional.one_hot(y[:, 0].long() - 1)
    embedded = y[:, :1] if kind is otstan.Ordinal else one_hot
    image = torch.cat([2 * 0.5 * embedded, transport.frame.whiten(y[:, 1:])], dim=1)
    assert (image.diff(dim=0) * x.diff(dim=0)).sum(1).min() > -1e-9


def test_several_variables_with_no_continuous_parameter(fit):
    code = """
    data { int n; int<upper=n> s; }
    model { n ~ binomial(4, 0.6); s ~ binomial(n, 0.3); }
    generated quantities { int failures = n - s; }
    """
    result = fit(code, discrete={"n": range(5), "s": range(5)})
    assert result.diagnose().verdict != "unreliable"
    assert variation(result, "s", range(5), binom.pmf(range(5), 4, 0.18)) < 0.02
    assert result.log_evidence.value == pytest.approx(0, abs=1e-12)
    frame = result.draws_pd()
    assert (frame["failures"] == frame["n"] - frame["s"]).all()
    assert result.probabilities("n").loc["n", 4] == (frame["n"] == 4).mean()


def test_a_level_with_two_modes(fit):
    code = """
    data { int k; }
    parameters { real x; }
    model {
      if (k == 1) x ~ normal(0, 1);
      else target += log_mix(0.25, normal_lpdf(x | -6, 0.5), normal_lpdf(x | 6, 0.5));
    }
    """
    result = fit(code, discrete={"k": [1, 2]})
    assert result.diagnose().verdict != "unreliable"
    x = result.stan_variable("x")
    assert [(x < -3).mean(), (x > 3).mean()] == pytest.approx([0.125, 0.375], abs=NOISE / 2)


def test_levels_that_need_mcmc_keep_their_masses(fit, monkeypatch):
    monkeypatch.setattr("otstan.sampling.sampler.Attempt.cheaply", lambda attempt: None)
    result = fit(TWO_NORMALS, discrete={"k": [1, 2]})
    assert (result.diagnose().verdict, result.diagnose().method) == ("corrected", "mcmc")
    assert variation(result, "k", [1, 2], [1 / 3, 2 / 3]) < 0.02
    assert abs(result.stan_variable("standard").mean()) < 4 / result.diagnose().ess ** 0.5


def test_rejected_levels_get_nothing_and_distant_ones_are_found(fit):
    code = """
    data { int k; }
    parameters { real x; }
    model {
      if (k == 2 || (k == 3 && x < 50)) reject("not here");
      x ~ normal(k == 3 ? 60 : 0, 1);
    }
    """
    with pytest.warns(otstan.OtstanWarning, match="zero was given to k = 2.*not here"):
        result = fit(code, discrete={"k": [1, 2, 3]})
    assert variation(result, "k", [1, 2, 3], [0.5, 0, 0.5]) < 0.02


def test_an_improper_level_is_unreliable(fit):
    code = "data { int k; } parameters { real a; real b; } model { a ~ std_normal(); "
    with pytest.warns(otstan.OtstanWarning, match="unreliable.*k = 1.*improper"):
        fit(code + "if (k == 2) b ~ std_normal(); }", discrete={"k": [1, 2]})


@pytest.mark.parametrize("budget", [1, 900, 4000])
def test_a_small_budget_is_kept_and_gives_no_trust(fit, budget):
    with pytest.warns(otstan.OtstanWarning, match="budget"):
        result = fit(TWO_NORMALS, discrete={"k": [1, 2]}, max_evaluations=budget)
    assert result.evaluations <= budget
    assert len(result) == 4000


def test_saving_pickling_and_more_draws(fit, tmp_path):
    result = fit(TWO_NORMALS, {"k": 7}, discrete={"k": np.array([2, 1])}, inits={"k": 1, "x": 2})
    result.save(tmp_path / "levels.otstan")
    more = result.sample(200_000, seed=2)
    assert variation(more, "k", [1, 2], [1 / 3, 2 / 3]) < 4 * 0.5 / more.diagnose().ess ** 0.5
    assert np.quantile(more.stan_variable("standard"), 0.9) == pytest.approx(
        norm.ppf(0.9), abs=0.02
    )
    expected = result.sample(500, seed=3).draws_pd()
    for copy in (otstan.load(tmp_path / "levels.otstan"), pickle.loads(pickle.dumps(result))):
        assert copy.sample(500, seed=3).draws_pd().equals(expected)
    assert result.sample(10, correct=False).evaluations == 0


@pytest.mark.parametrize(
    ("code", "discrete", "error", "message"),
    [
        (TWO_NORMALS, {"k": range(10**9)}, ArgumentError, "limit is 1,024.*labels="),
        (TWO_NORMALS, {"k": range(40), "j": range(40)}, ArgumentError, "1,600 joint.*labels="),
        (TWO_NORMALS, {"k": [1, 1]}, ArgumentError, "listed 2 times"),
        (TWO_NORMALS, {"k": [1.5]}, ArgumentError, "whole number"),
        (TWO_NORMALS, {"k": []}, ArgumentError, "at least one"),
        (TWO_NORMALS, {"k": 3}, ArgumentError, "list of integers"),
        (TWO_NORMALS, "k", ArgumentError, "must map names"),
        (TWO_NORMALS, {"k": [1], "x": [1]}, ArgumentError, "must declare `int x;`"),
        ("data { real k; }", {"k": [1]}, ArgumentError, "declared as real"),
        ("data { int<lower=1> k; }", {"k": [0, 1]}, DataError, "level k = 0.*at least 1"),
        ("data { int k; } parameters { vector[k] x; }", {"k": [1, 2]}, ProgramError, "change size"),
        ('data { int k; } model { reject("no"); }', {"k": [1, 2]}, ProgramError, "any level"),
        (
            "functions { real f_lp(real x) { target += x; return x; } } data { int k; } "
            "parameters { real<lower=0> x; } model { x ~ normal(f_lp(x), k) T[0, ]; }",
            {"k": [1, 2]},
            ProgramError,
            "full density",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(fit, code, discrete, error, message):
    with pytest.raises(error, match=message):
        fit(code, discrete=discrete)


def test_bad_options_are_refused(fit):
    with pytest.raises(ArgumentError, match="scale must be"):
        otstan.Ordinal([1, 2], scale=0)
    with pytest.raises(ArgumentError, match="not both"):
        fit(TWO_NORMALS, discrete={"k": [1]}, labels="z")
    with pytest.raises(ArgumentError, match="warm_start"):
        fit(TWO_NORMALS, discrete={"k": [1]}, warm_start="nuts")
