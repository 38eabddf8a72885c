import itertools
import pickle
import re

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import otstan
from benchmarks import discrete_studies as studies
from otstan.discrete.effects import measure_effects
from otstan.discrete.labels import LabelDensity
from otstan.discrete.leaps import Leaps
from otstan.discrete.summed import Summed
from otstan.errors import ArgumentError, ProgramError
from otstan.job import running
from otstan.options import Options
from otstan.stan import open_model

pytestmark = pytest.mark.slow

own_draws = pytest.mark.filterwarnings("ignore:The draws are unreliable")

OUTLIERS = """
data { int N; vector[N] y; }
parameters { real mu; %s }
model {
  mu ~ normal(0, 2);
  for (i in 1:N) target += z[i, 1] * normal_lpdf(y[i] | mu, 1) + z[i, 2] * normal_lpdf(y[i] | 0, 4);
}
generated quantities { real outliers = sum(z[:, 2]); }
"""
ROWS = "array[N] vector[2] z;"
Y = np.array([0.3, 1.1, 0.8, 2.0, 1.4, -3.0, 0.2, 3.1])
GRID = np.linspace(-12, 12, 2401)


def outlier_truth():
    """The log evidence, and the probability that each observation is an outlier."""
    near, far = norm.pdf(Y, GRID[:, None]), norm.pdf(Y, 0, 4)
    joint = np.log(near + far).sum(1) + norm.logpdf(GRID, 0, 2)
    return logsumexp(joint) + np.log(0.01), softmax(joint) @ (far / (near + far))


def enumerated(count, log_density):
    """The probability that each of `count` binary labels takes its second level."""
    states = np.array(list(itertools.product((0, 1), repeat=count)))
    return softmax([log_density(state) for state in states]) @ states


def error(draws, second_level):
    return np.abs((draws.stan_variable("z") == 2).mean(0) - second_level).max()


@pytest.mark.parametrize("declaration", [ROWS, "matrix[N, 2] z;"])
def test_independent_labels_are_summed_out(fit, declaration):
    result = fit(OUTLIERS % declaration, {"N": len(Y), "y": Y}, labels="z")
    evidence, exact = outlier_truth()
    assert result.diagnose().verdict == "corrected"
    assert error(result, exact) < 0.03
    assert abs(result.log_evidence.value - evidence) < 4 * result.log_evidence.error
    z = result.stan_variable("z")
    assert z.dtype == np.int64 and z.shape == (4000, 8)
    np.testing.assert_array_equal(result.stan_variable("outliers"), (z == 2).sum(1))
    assert result.summary().loc["z[6]=2", "mean"] == (z[:, 5] == 2).mean()


def test_summed_chain_has_the_forward_algorithms_value_and_gradient(stan_models):
    transition = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])
    data = {"N": len(Y), "K": 3, "y": Y, "transition": transition}
    model = open_model(stan_models / "hidden_states.stan", data).with_constants()
    view = Summed(LabelDensity(model, otstan.Labels("z")), torch.zeros(1, 8), chain=True)

    def exact(x):
        mu = np.cumsum([x[0], *np.exp(x[1:])])
        likelihood = studies.forward_backward(norm.logpdf(Y[:, None], mu), transition)[0]
        return likelihood + norm.logpdf(mu, 0, 3).sum() + x[1:].sum()

    x = np.array([-0.5, 0.2, -0.3])
    values, gradients = view.with_gradient(torch.tensor(x[None]))
    assert float(values) == pytest.approx(exact(x), abs=1e-9)
    slopes = [(exact(x + step) - exact(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradients[0], slopes, atol=1e-6)


def test_hidden_states_match_forward_backward(fit, stan_models):
    data, exact = studies.hidden_states()
    result = fit(stan_models / "hidden_states.stan", data, labels="z")
    assert result.diagnose().verdict == "corrected"
    assert error(result, exact[:, 1]) < 0.03
    with pytest.warns(otstan.OtstanWarning, match="unreliable"):
        result.sample(100, correct=False)


CHAIN = """
data { int N; vector[N] y; matrix[2, 2] moves; }
parameters { array[N] vector[2] z; }
model {
  for (t in 1:N) for (k in 1:2) target += z[t, k] * normal_lpdf(y[t] | k - 1, 2);
  for (t in 2:N) for (j in 1:2) for (k in 1:2) { %s }
}
"""
TERM = "target += z[t - 1, j] * z[t, k] * %s;"
ONE_WAY = {"N": 3, "y": Y[:3], "moves": [[0.8, 0.2], [0, 1]]}


@pytest.mark.parametrize(
    "term",
    [
        TERM % "fmax(log(moves[j, k]), -1e4)",
        "if (z[t - 1, j] * z[t, k] > 0.5) target += log(moves[j, k]);",
    ],
)
def test_structural_zeros_with_no_continuous_parameter(fit, term):
    result = fit(CHAIN % term, ONE_WAY, labels="z")
    exact = studies.forward_backward(norm.logpdf(Y[:3, None], [0, 1], 2), ONE_WAY["moves"])[1]
    assert result.diagnose().verdict == "corrected"
    assert error(result, exact[:, 1]) < 0.03
    assert (np.diff(result.stan_variable("z")) >= 0).all()


def test_zero_times_log_zero_is_refused_with_the_remedy(fit):
    with pytest.raises(ProgramError, match="Zero times log 0 is NaN"):
        fit(CHAIN % (TERM % "log(moves[j, k])"), ONE_WAY, labels="z")


def test_spike_and_slab_matches_enumeration(fit, stan_models):
    data, exact = studies.spike_and_slab()
    result = fit(stan_models / "spike_and_slab.stan", data, labels="z")
    assert result.diagnose().verdict == "corrected"
    assert error(result, exact) < 0.03
    assert (result.stan_variable("beta")[result.stan_variable("z") == 1] == 0).all()


def test_leaps_mix_collinear_covariates(stan_models):
    rng = np.random.default_rng(0)
    X = 3 * (rng.normal(size=(30, 1)) + 0.02 * rng.normal(size=(30, 3)))
    y = rng.normal(X[:, 0])
    data = {"N": 30, "P": 3, "X": X, "y": y, "sigma": 1.0, "inclusion": 0.5}
    model = open_model(stan_models / "spike_and_slab.stan", data)
    density = LabelDensity(model, otstan.Labels("z"))
    points = torch.tensor([2.0, 1, 1, 1, 0, 0], dtype=torch.float64).repeat(4000, 1)
    with running(density, Options(), progress=False) as job:
        leaps = Leaps(density, measure_effects(job, density, points[0])[0])
        for _ in range(20):
            points = leaps.sweep(points, job.generator)
    exact = enumerated(3, lambda z: studies.linear_model(X * z, y, 1.0)[0])
    np.testing.assert_allclose((points[:, :3] - 1).mean(0), exact, atol=4 * 0.5 / 4000**0.5)


def test_a_narrow_continuous_spike_is_not_missed(fit):
    code = """
    data { vector[3] y; }
    parameters { vector[3] b; array[3] vector[2] z; }
    model {
      for (j in 1:3)
        target += z[j, 1] * normal_lpdf(b[j] | 0, 1e-4) + z[j, 2] * normal_lpdf(b[j] | 0, 3);
      y ~ normal(b, 1);
    }
    """
    y = np.array([0.5, 1.7, 2.5])
    slab, spike = norm.pdf(y, 0, 10**0.5), norm.pdf(y)
    result = fit(code, {"y": y}, labels="z")
    assert result.diagnose().verdict == "corrected"
    assert error(result, slab / (slab + spike)) < 0.03


RING = """
data { real coupling; vector[8] y; }
parameters { array[8] vector[2] z; }
model {
  for (i in 1:8) target += 0.3 * y[i] * z[i, 2] + coupling * dot_product(z[i], z[i % 8 + 1]);
}
"""


def test_a_ring_is_swept_in_blocks(fit):
    result = fit(RING, {"coupling": 0.8, "y": Y}, labels="z")
    exact = enumerated(8, lambda z: 0.3 * Y @ z + 0.8 * (z == np.roll(z, 1)).sum())
    assert result.diagnose().verdict == "corrected"
    assert error(result, exact) < 0.03
    # Two blocks take five calls a sweep, where flipping each label would take nine.
    more = result.sample(seed=1)
    sweeps = float(re.search(r"one in ([\d.]+) was kept", " ".join(more.diagnose().details))[1])
    assert more.evaluations < 9 * 4000 * (sweeps + 0.5)


def test_sticky_chains_are_unreliable(fit):
    with pytest.warns(otstan.OtstanWarning, match=r"unreliable.*mix slowly in z\b"):
        fit(RING, {"coupling": 12, "y": Y}, labels="z")


def test_a_rare_term_that_the_tests_miss_is_caught_in_the_draws(fit):
    code = """
    parameters { array[8] vector[2] z; }
    model { if (sum(z[1:7, 2]) == 7 && z[8, 1] == 1) target += 3; }
    """
    result = fit(code, labels="z")
    favoured = (result.stan_variable("z") == [2] * 7 + [1]).all(1).mean()
    exact = np.exp(3) / (255 + np.exp(3))
    assert result.diagnose().verdict == "corrected"
    assert abs(favoured - exact) < 4 * (exact / 1000) ** 0.5


def test_exchangeable_components_switch_and_the_map_keeps_one_ordering(fit, stan_models):
    data, means = studies.mixture(3, 150)
    result = fit(stan_models / "mixture_labels.stan", data, labels="z", draws=1000)
    assert result.diagnose().verdict == "corrected"
    assert np.abs(result.probabilities("z").to_numpy() - 1 / 3).max() < 4 * (2 / 9 / 1000) ** 0.5
    with pytest.warns(otstan.OtstanWarning, match="heaviest of 6 modes"):
        own = result.sample(1000, seed=1, correct=False)
    rng = np.random.default_rng(0)
    exact, again = (
        studies.relabelled(*studies.gibbs(data["y"], means, 1000, rng, 10), means) for _ in range(2)
    )
    floor = np.array(studies.distances(exact, again))
    for draws in (result, own):
        aligned = studies.relabelled(draws.stan_variable("m"), draws.stan_variable("z") - 1, means)
        # One repeat of each distance varies by about 12% of the floor.
        assert (studies.distances(exact, aligned) < 1.5 * floor).all()


@own_draws
@pytest.mark.parametrize(("form", "blocks"), [("block", [0, 0, 1, 1]), ("diagonal", [0, 1, 2, 3])])
def test_factorised_forms_couple_only_their_blocks(fit, form, blocks):
    code = """
    parameters { array[2] vector[2] m; array[5] vector[2] z; }
    model {
      for (k in 1:2) m[k] ~ normal(0, 1);
      target += normal_lpdf(sum(m[1]) + sum(m[2]) | 0, 1) + 0.1 * m[1, 1] * sum(z[:, 1]);
    }
    """
    transport = fit(code, labels=otstan.Labels("z", form=form), correct=False).map
    x = transport.reference(1, torch.Generator().manual_seed(0))
    jacobian = torch.autograd.functional.jacobian(transport.forward, x)[0, 5:, 0, 10:]
    same = np.equal.outer(blocks, blocks)
    assert (jacobian.numpy()[~same] == 0).all()
    # The reverse KL keeps the blocks of the precision, which is I + 11ᵀ less a small term.
    np.testing.assert_allclose((jacobian @ jacobian.mT).inverse(), np.eye(4) + same, atol=0.2)


@own_draws
@pytest.mark.parametrize("scale", [None, 1e-3, 8])
def test_the_maps_own_labels_do_not_depend_on_the_scale(fit, scale):
    options = {"labels": otstan.Labels("z", scale=scale), "correct": False, "draws": 20_000}
    result = fit(OUTLIERS % ROWS, {"N": len(Y), "y": Y}, **options)
    assert error(result, outlier_truth()[1]) < 0.05


@own_draws
def test_the_map_has_the_density_that_it_claims(fit):
    code = """
    parameters { real b; array[1] vector[2] z; }
    model { target += z[1, 1] * normal_lpdf(b | 0, 0.3) + z[1, 2] * (1 + normal_lpdf(b | 2, 1)); }
    """
    transport = fit(code, labels="z", correct=False).map
    grid = torch.tensor(GRID)
    for level, weight, mean, sd in ((1, 1, 0, 0.3), (2, np.e, 2, 1)):
        density = transport.log_prob(torch.stack([0 * grid + level, grid], dim=1)).exp().numpy()
        exact = weight / (1 + np.e) * norm.pdf(GRID, mean, sd)
        assert np.abs(density - exact).sum() * 0.01 < 0.03


@pytest.mark.parametrize("budget", [1, 300, 3000])
@pytest.mark.parametrize("code", [OUTLIERS % ROWS, RING])
def test_a_small_budget_is_kept_and_gives_no_trust(fit, code, budget):
    with pytest.warns(otstan.OtstanWarning, match="budget"):
        result = fit(code, {"N": 8, "y": Y, "coupling": 1}, labels="z", max_evaluations=budget)
    assert result.evaluations <= budget
    assert result.stan_variable("z").shape == (4000, 8)


@pytest.mark.parametrize("code", [OUTLIERS % ROWS, RING])
def test_saving_and_pickling(fit, tmp_path, code):
    result = fit(code, {"N": 8, "y": Y, "coupling": 0.1}, labels="z", draws=100, family="affine")
    result.save(tmp_path / "labels.otstan")
    expected = result.sample(50, seed=3).draws_pd()
    for copy in (otstan.load(tmp_path / "labels.otstan"), pickle.loads(pickle.dumps(result))):
        assert copy.sample(50, seed=3).draws_pd().equals(expected)


@pytest.mark.parametrize(
    ("declaration", "labels", "kind", "message"),
    [
        ("array[N] simplex[2] z;", "z", ProgramError, "no constraint"),
        ("array[N] vector<lower=0>[2] z;", "z", ProgramError, "no constraint"),
        (ROWS, "mu", ProgramError, "'mu' is real"),
        (ROWS, "w", ArgumentError, "It declares: mu, z"),
        (ROWS, ["z"], ArgumentError, "name one parameter"),
    ],
)
def test_bad_input_is_refused_with_its_cause(fit, declaration, labels, kind, message):
    with pytest.raises(kind, match=message):
        fit(OUTLIERS % declaration, {"N": len(Y), "y": Y}, labels=labels)
