"""The checks of a continuous fit hold beside discrete parameters too."""

import pytest

import otstan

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
