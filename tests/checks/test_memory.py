"""Later draws teach a fit nothing but a refutation, and that it never forgets."""

import pickle

import pytest
from scipy import special

import otstan
from otstan.mcmc import runner
from otstan.sampling import sampler

pytestmark = pytest.mark.slow

# exp(x) is gamma(4, 1) at each level or label, so no Gaussian map's own draws will do.
MEAN, SD = special.digamma(4), special.polygamma(1, 4) ** 0.5
SKEWED = "target += 4 * x - exp(x);"
PROGRAMS = {
    "continuous": (f"parameters {{ real x; }} model {{ {SKEWED} }}", {}),
    "levels": (
        f"data {{ int k; }} parameters {{ real x; }} model {{ {SKEWED} target += log(k); }}",
        {"discrete": {"k": [1, 3]}},
    ),
    "labels": (
        f"parameters {{ real x; array[2] vector[2] z; }} model {{ {SKEWED} target += z[1, 1]; }}",
        {"labels": "z"},
    ),
}


def fitted(kind, folder):
    program, options = PROGRAMS[kind]
    (folder / "model.stan").write_text(program)
    fit = otstan.fit(folder / "model.stan", seed=1, family="affine", progress=False, **options)
    assert fit.diagnose().method == "importance"
    return fit


def fail_the_weights(patch):
    """As when a larger pool meets a weight that the first one was lucky to miss."""
    patch.setattr(sampler, "grow_pool", lambda density, proposal, pool, *more: (pool, False))


@pytest.mark.parametrize("kind", PROGRAMS)
def test_a_seed_repeats_until_the_weights_are_refuted(kind, tmp_path, monkeypatch):
    fit = fitted(kind, tmp_path)
    first, evidence = fit.sample(seed=1), fit.log_evidence
    fit.sample(8000, seed=2)
    assert (fit.sample(seed=1).x == first.x).all() and fit.log_evidence == evidence

    with monkeypatch.context() as patch:
        fail_the_weights(patch)
        assert fit.sample(seed=3).diagnose().method == "mcmc"
    fit.save(tmp_path / "run")
    later = otstan.load(tmp_path / "run").sample(seed=1)
    assert (later.diagnose().verdict, later.diagnose().method) == ("corrected", "mcmc")
    assert (fit.sample(seed=1).x == later.x).all()
    assert abs(later.x.mean() - MEAN) < 4 * SD / later.diagnose().ess ** 0.5


def test_chains_that_failed_are_not_trusted_when_luckier(tmp_path, monkeypatch):
    fit = fitted("continuous", tmp_path)
    fit.simultaneous_intervals()
    with monkeypatch.context() as patch, pytest.warns(otstan.OtstanWarning, match="diverged"):
        fail_the_weights(patch)
        patch.setattr(runner, "LARGEST_DIVERGENT_SHARE", -1.0)
        fit.sample(seed=1)
    with pytest.warns(otstan.OtstanWarning, match="unreliable.*diverged"):
        pickle.loads(pickle.dumps(fit)).sample(seed=2)
    with pytest.warns(otstan.OtstanWarning, match="Do not rely"):
        fit.simultaneous_intervals()
    with pytest.warns(otstan.OtstanWarning, match="so is its evidence"):
        assert fit.log_evidence.error == float("inf")


def test_what_calibration_refutes_is_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr("otstan.quantiles.calibration.CORRECTED_DRAWS", 8000)
    fit = fitted("continuous", tmp_path)
    with monkeypatch.context() as patch:
        fail_the_weights(patch)
        box = fit.simultaneous_intervals()
    assert fit.sample(seed=1).diagnose().method == "mcmc"
    assert fit.simultaneous_intervals().equals(box)
