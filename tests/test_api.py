import numpy as np
import pytest
import torch
from scipy import special

import otstan

SOURCE = """
data { int N; array[N] int y; }
parameters { real<lower=0> rate; }
transformed parameters { real wait = 1 / rate; }
model { rate ~ gamma(2, 1); y ~ poisson(rate); }
generated quantities { int next = poisson_rng(rate); }
"""
DATA = {"N": 4, "y": [3, 1, 4, 2]}
# The posterior is gamma(12, 5).
MEAN, SD = 12 / 5, 12**0.5 / 5
LOG_EVIDENCE = special.gammaln(12) - 12 * np.log(5) - special.gammaln(np.add(DATA["y"], 1)).sum()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "counts.stan"
    path.write_text(SOURCE)
    return path


@pytest.fixture(scope="module")
def fit(model):
    return otstan.fit(model, DATA, seed=1)


def test_results_go_by_stan_name(fit):
    frame = fit.draws_pd()
    assert list(frame) == ["lp__", "rate", "wait", "next"] and len(frame) == 4000
    np.testing.assert_allclose(frame.lp__, 12 * np.log(frame.rate) - 5 * frame.rate, atol=1e-9)
    np.testing.assert_allclose(fit.stan_variable("wait"), 1 / frame.rate)
    assert fit.stan_variable("next").dtype.kind == "i"
    assert list(fit.summary()) == ["mean", "mcse", "sd", "q5", "q50", "q95", "ess"]
    with pytest.raises(otstan.OtstanError, match="Did you mean 'rate'"):
        fit.stan_variable("rates")


def test_the_evidence_keeps_the_constants_that_tilde_drops(fit):
    evidence = fit.log_evidence
    assert evidence.comparable and evidence.error < 0.01
    assert evidence.value == pytest.approx(LOG_EVIDENCE, abs=4 * evidence.error)


def test_a_large_sample_is_corrected_and_meets_its_own_error(model):
    fit = otstan.fit(model, DATA, seed=1, draws=100, family="affine")
    more = fit.sample(200_000, seed=2)
    row = more.summary().loc["rate"]
    assert more.diagnose().method == "importance" and row.ess > 150_000
    assert abs(row["mean"] - MEAN) < 4 * row.mcse and abs(row.sd - SD) < 4 * row.mcse
    assert len(np.unique(more.stan_variable("rate"))) >= 0.95 * len(more)


def test_chunks_are_corrected_for_the_size_of_the_whole(fit):
    chunks = list(fit.sample_chunks(250_000, seed=1))
    assert [len(chunk) for chunk in chunks] == [100_000, 100_000, 50_000]
    rate = np.concatenate([chunk.stan_variable("rate") for chunk in chunks])
    assert len(np.unique(rate)) > 0.95 * len(rate)
    assert abs(rate.mean() - MEAN) < 4 * SD / sum(c.diagnose().ess for c in chunks) ** 0.5


def test_every_call_is_counted_and_plain_draws_make_none():
    calls = []

    def log_density(x):
        calls.append(len(x))
        return (5 * x - x.exp()).sum(1)

    fit = otstan.fit(otstan.Target(log_density, dim=2), seed=1)
    assert fit.evaluations == sum(calls)
    assert fit.sample(1000, correct=False).evaluations == 0 and fit.evaluations == sum(calls)


def test_a_seed_fixes_the_draws_and_the_caller_is_left_alone(model, fit, torch_threads):
    state = torch.get_rng_state()
    for count in (1, 2):
        assert otstan.fit(model, DATA, seed=1, threads=count).draws_pd().equals(fit.draws_pd())
    assert not otstan.fit(model, DATA, seed=2).draws_pd().equals(fit.draws_pd())
    assert not set(fit.sample(seed=1).stan_variable("rate")) & set(fit.stan_variable("rate"))
    assert torch.equal(state, torch.get_rng_state()) and torch_threads == torch.get_num_threads()


@pytest.mark.filterwarnings("ignore:The draws are unreliable")
@pytest.mark.parametrize("budget", [1, 10, 150, 700, 2500, 4000, 6000, 20_000])
def test_a_budget_is_kept_with_an_honest_verdict(model, budget):
    fit = otstan.fit(model, DATA, seed=1, max_evaluations=budget)
    row, verdict = fit.summary().loc["rate"], fit.diagnose().verdict
    assert fit.evaluations <= budget and len(fit) == 4000
    if budget <= 4000:
        # Correcting 4,000 draws takes an evaluation for each.
        assert verdict == "unreliable" and "max_evaluations" in str(fit.diagnose())
    else:
        assert verdict != "unreliable"
        assert abs(row["mean"] - MEAN) < 4 * row.mcse and abs(row.sd / SD - 1) < 0.1


@pytest.mark.slow
def test_reported_errors_match_the_spread_over_seeds(model):
    rows = [otstan.fit(model, DATA, seed=s, draws=1000).summary().loc["rate"] for s in range(50)]
    scores = np.array([(row["mean"] - MEAN) / row.mcse for row in rows])
    assert 1 / 1.5 < np.sqrt(np.mean(scores**2)) < 1.5


def test_an_improper_posterior_is_named_and_stays_unreliable(tmp_path):
    (tmp_path / "m.stan").write_text("parameters { real a; real b; } model { a ~ normal(0, 1); }")
    with pytest.warns(otstan.OtstanWarning, match="improper.*along b"):
        fit = otstan.fit(tmp_path / "m.stan", seed=1)
    with pytest.warns(otstan.OtstanWarning, match="improper"):
        assert fit.sample(10).diagnose().verdict == "unreliable"


def test_a_model_that_rejects_everything_gives_its_own_message(tmp_path):
    (tmp_path / "m.stan").write_text('parameters { real a; } model { if (a < 1e9) reject("low"); }')
    with pytest.raises(otstan.OtstanError, match="low"):
        otstan.fit(tmp_path / "m.stan", seed=1)


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        ("draws", 0, "draws"),
        ("draws", 10**12, "limit"),
        ("seed", -1, "seed"),
        ("threads", 0, "threads"),
        ("family", "flow", "'affine'"),
        ("geometry", "flat", "'euclidean'"),
        ("warm_start", "nut", "'nuts'"),
        ("inits", 3, "mapping"),
        ("inits", {"rate": -1}, "rate"),
        ("nuts", {"warmup": 3}, "warmup"),
        ("correct", "no", "True or False"),
        ("device", "abacus", "abacus"),
    ],
)
def test_a_bad_argument_is_named(model, option, value, words):
    with pytest.raises(otstan.OtstanError, match=words):
        otstan.fit(model, DATA, **{option: value})
