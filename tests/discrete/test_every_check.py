"""The checks of a continuous fit hold beside discrete parameters too."""

import numpy as np
import pytest

import otstan
from tests.multilevel.test_hidden import log_t, share_near_data

LEVELS = """data {{ int k; }} parameters {{ {declaration} }}
model {{ target += 0.1 * k; {statement} }}"""
LABELS = """data {{ int N; }} parameters {{ {declaration} array[N] vector[2] z; }}
model {{ for (n in 1:N) target += 0.1 * z[n, 1]; {statement} }}"""
KINDS = {
    "levels": (LEVELS, None, {"discrete": {"k": [1, 2]}}),
    "gibbs": (LABELS, {"N": 1}, {"labels": "z"}),
    "summed": (LABELS, {"N": 3}, {"labels": "z"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_low_plateau_is_improper(fit, kind):
    code, data, options = KINDS[kind]
    code = code.format(declaration="real x;", statement="target += log_sum_exp(-x * x / 2, -25);")
    with pytest.warns(otstan.OtstanWarning, match="improper.*along x"):
        assert fit(code, data, **options).diagnose().verdict == "unreliable"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("draws", [500, 4000])
def test_a_half_cauchy_is_unstable_at_any_number_of_draws(fit, kind, draws):
    code, data, options = KINDS[kind]
    code = code.format(declaration="real<lower=0> s;", statement="s ~ cauchy(0, 1);")
    result = fit(code, data, draws=draws, **options)
    assert (result.diagnose().verdict, result.diagnose().unstable) == ("corrected", ["s"])
    assert abs((result.s < 1).mean() - 0.5) < 4 * 0.5 / (draws / 2) ** 0.5


def beside(fit, kind, declaration, statement, **more):
    code, data, options = KINDS[kind]
    # Labels are summed out only if they outnumber the continuous parameters.
    data = {"N": 20} if kind == "summed" else data
    return fit(code.format(declaration=declaration, statement=statement), data, **options, **more)


def has_share(result, inside, exact):
    report = result.diagnose()
    error = np.sqrt(exact * (1 - exact) / report.ess)
    return report.verdict != "unreliable" and abs(inside.mean() - exact) < 4 * error


@pytest.mark.parametrize("kind", KINDS)
def test_a_narrow_mode_at_a_named_place_gets_its_weight(fit, kind):
    mixed = "target += log_mix(0.3, normal_lpdf(x | 437, 0.001), normal_lpdf(x | 0, 1));"
    result = beside(fit, kind, "real x;", mixed)
    assert has_share(result, result.x > 200, 0.3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_narrow_mode_off_the_axes_gets_its_weight(fit, kind):
    far = "student_t_lpdf(x | 6, [25, 2.5, -10]', 0.05)"
    mixed = f"target += log_mix(0.3, {far}, student_t_lpdf(x | 9, 0, 1));"
    result = beside(fit, kind, "vector[3] x;", mixed)
    assert has_share(result, result.x[:, 0] > 20, 0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws are unreliable")
@pytest.mark.parametrize("kind", KINDS)
def test_the_scale_does_not_take_the_blame_for_a_location(fit, kind, tmp_path):
    y = np.random.default_rng(1).normal(7, 0.9, 12)
    statement = f"""mu ~ student_t(3, 0, 0.001); tau ~ student_t(3, 0, 2.5);
    theta ~ normal(mu, tau); {y.tolist()} ~ normal(theta, 0.3);"""
    result = beside(fit, kind, "real mu; real<lower=0> tau; vector[12] theta;", statement)
    if kind == "gibbs" and result.diagnose().verdict == "unreliable":
        return  # Its chains cannot follow a conditional map from one mode to the other.
    exact = share_near_data(y, 7, lambda x: log_t(x, 3, 0.001))
    assert has_share(result, result.mu > 3.5, exact)
    result.save(tmp_path / "fit.otstan")
    later = otstan.load(tmp_path / "fit.otstan").sample(4000, seed=2)
    assert has_share(later, later.mu > 3.5, exact)


@pytest.mark.slow
def test_gibbs_chains_that_miss_a_tail_are_not_trusted(fit):
    """With the search off, nothing else can show them the slab."""
    slab = "target += log_mix(0.05, lognormal_lpdf(s | -40, 8), lognormal_lpdf(s | 0, 1));"
    with pytest.warns(otstan.OtstanWarning, match="missed a tail of s"):
        result = beside(fit, "gibbs", "real<lower=0> s;", slab, search=0)
    assert result.diagnose().verdict == "unreliable"
    assert "lighter-tailed" in str(result.diagnose())
