from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from otstan.errors import ArgumentError, BudgetExhausted, ProgramError
from otstan.stan import check_nuts_options

NORMAL = "parameters { vector[2] x; } model { x ~ normal([3, -2], [1, 2]); }"
MEAN, SD = np.array([3, -2]), np.array([1, 2])


def test_nuts(load, no_cmdstan, capfd):
    density = load(NORMAL)
    chains = density.nuts(1, {"chains": 2, "iter_warmup": 200}, prefer_cmdstan=True)
    assert chains.points.shape == (2, 1000, 2)
    assert "embedded" in chains.sampler
    # NUTS gives at least one effective draw in four on a Gaussian.
    assert (abs(chains.points.mean((0, 1)) - MEAN) < 4 * SD / np.sqrt(500)).all()
    assert (abs(chains.points.std((0, 1)) / SD - 1) < 4 / np.sqrt(1000)).all()
    assert density.evaluations == chains.evaluations
    assert capfd.readouterr() == ("", "")


def test_the_count_includes_warm_up_and_thinned_draws(load):
    options = {"chains": 3, "iter_warmup": 30, "iter_sampling": 20, "thin": 4, "max_treedepth": 1}
    chains = load(NORMAL).nuts(1, options)
    assert chains.points.shape == (3, 5, 2)
    assert chains.evaluations == 3 * 50 * 2


def test_starts_and_metric_are_used(load, normal_points):
    starts = normal_points(4, 2)
    options = {"iter_warmup": 0, "iter_sampling": 1, "max_treedepth": 1, "step_size": 0.1}
    for covariance in (torch.tensor([1.0, 1e-20]), torch.tensor([1.0, 1e-20]).diag()):
        chains = load(NORMAL).nuts(1, options, starts=starts, covariance=covariance)
        moved = abs(chains.points[:, 0] - starts.numpy()).max(0)
        assert moved[0] > 1e-3 and moved[1] < 1e-8


def test_nuts_keeps_the_seed_of_transformed_data(load):
    density = load(
        """transformed data { real m = normal_rng(0, 100); } parameters { real x; }
        model { x ~ normal(m, 0.01); } generated quantities { real centre = m; }""",
        seed=5,
    )
    centre = density.outputs(torch.zeros(1, 1), 1)[0, 1]
    assert abs(density.nuts(9, {"chains": 1}).points - centre).max() < 0.06


def test_nuts_stays_within_the_budget(load):
    density = load("parameters { vector[2] x; } model { x ~ normal(0, [1, 1000]); }")
    density.limit = 5000
    density.nuts(1, {"iter_warmup": 50, "iter_sampling": 50, "metric": "unit_e"})
    assert 0 < density.evaluations <= 5000
    with pytest.raises(BudgetExhausted):
        density.nuts(1, {})


def test_nuts_failure_is_explained(load):
    with pytest.raises(ProgramError, match="NUTS failed"):
        load('parameters { real x; } model { if (x < 1e9) reject("no"); }').nuts(1, {})


def test_pathfinder(load, no_cmdstan):
    density = load(NORMAL)
    chains = density.pathfinder(1, 1000)
    assert chains.points.shape == (1, 1000, 2)
    assert (abs(chains.points.mean((0, 1)) - MEAN) < 4 * SD / np.sqrt(1000)).all()
    assert density.evaluations == chains.evaluations > 4000


def test_everything_runs_off_the_main_thread(load, no_cmdstan):
    def run(seed):
        density = load(
            """functions { vector gap(vector y) { return y - 1; } }
            transformed data { real one = solve_newton(gap, [0.5]')[1]; }
            parameters { real x; }
            model { if (x < -3) reject("low"); x ~ normal(one * solve_newton(gap, [x]')[1], 1); }"""
        )
        options = {"chains": 1, "iter_warmup": 20, "iter_sampling": 20}
        return np.hstack([density.nuts(seed, options).points, density.pathfinder(seed, 30).points])

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(run, (1, 2))), [run(1), run(2)])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"adapt_detla": 0.9}, "Did you mean 'adapt_delta'"),
        ({"adapt_delta": 1}, "between 0 and 1"),
        ({"chains": 0}, "'chains' must be an integer"),
        ({"iter_warmup": 10.5}, "'iter_warmup' must be an integer"),
        ({"metric": "full"}, "dense_e"),
        ([("chains", 2)], "mapping"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ArgumentError, match=words):
        check_nuts_options(options)
