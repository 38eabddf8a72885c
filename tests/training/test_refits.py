"""A fit that starts from an earlier one, whose sizes or data differ."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special

import otstan
from benchmarks.hierarchies import CENTRED, NONCENTRED, NormalHierarchy
from otstan.multilevel.heir import Heir
from otstan.result import posterior_of
from otstan.stan import open_model
from otstan.training.earlier import Match
from tests.multilevel.test_fits import LEVELS, assert_evidence, assert_levels, fitted

SHAPED = """data { int J; int K; }
parameters {
  real a; matrix[K, J] m; array[J, K] real<lower=0> r;
  array[J] vector[K] v; array[K] matrix[J, 2] w;
}"""
RATES = """data { int J; vector[J] shape; }
parameters { vector<lower=0>[J] rate; }
model { rate ~ gamma(shape, 1); }"""


def first(data, groups):
    return {"J": groups, "y": data["y"][:groups], "sigma": data["sigma"][:groups]}


def opened(folder, program, data):
    (folder / "model.stan").write_text(program)
    return open_model(folder / "model.stan", data)


@pytest.mark.parametrize("sizes", [(3, 2), (2, 3), (4, 4), (1, 2)])
def test_elements_are_matched_by_name_and_index(tmp_path, sizes):
    before = opened(tmp_path, SHAPED, {"J": 2, "K": 2})
    now = opened(tmp_path, SHAPED, dict(zip("JK", sizes, strict=True)))
    match = Match.of(before, now, torch.device("cpu"))
    point = torch.linspace(-1, 1, before.dim, dtype=torch.float64)[None]
    old, new = (
        dict(zip(density.layout.columns, density.outputs(rows, 0)[0], strict=True))
        for density, rows in ((before, point), (now, match.nearest(point)))
    )
    assert int(match.known.sum()) == len(old.keys() & new.keys())
    for name, value in new.items():
        assert value == old[name.replace("3", "2").replace("4", "2")]


@pytest.mark.parametrize("groups", [39, 42], ids=["a group more", "two fewer"])
@pytest.mark.parametrize("program", [CENTRED, NONCENTRED], ids=["centred", "noncentred"])
def test_a_hierarchy_with_other_groups_is_right_and_trains_less(tmp_path, program, groups):
    truth, more = NormalHierarchy(40, 0.3), NormalHierarchy(2, 0.3, seed=1).data
    every = {name: np.append(truth.data[name], more[name]) for name in ("y", "sigma")}
    earlier = fitted(tmp_path, program, first(every, groups))
    cold, warm = (fitted(tmp_path, program, truth.data, warm_start=s) for s in ("auto", earlier))
    assert_levels(warm, warm.tau, truth.tau_quantile(LEVELS))
    exact = truth.draws(400_000, seed=1)["theta"][:, -1]
    assert_levels(warm, warm.theta[:, -1], np.quantile(exact, LEVELS))
    assert_evidence(warm, truth.log_evidence)
    assert warm.evaluations_by_stage["training"] < cold.evaluations_by_stage["training"]


def test_a_map_that_fits_clearly_worse_than_before_is_trained_afresh(tmp_path, monkeypatch):
    truth = NormalHierarchy(40, 1.0)
    earlier, inherit = fitted(tmp_path, CENTRED, truth.data), Heir.of

    def spoiled(*args):
        heir = inherit(*args)
        # Without the line in the scale, the groups no longer follow it.
        return heir and replace(heir, features=heir.features.using(heir.features.terms[:2]))

    monkeypatch.setattr(Heir, "of", spoiled)
    fit = fitted(tmp_path, CENTRED, truth.data, warm_start=earlier)
    assert_levels(fit, fit.tau, truth.tau_quantile(LEVELS))
    assert fit.evaluations_by_stage.get("correction", 0) < earlier.evaluations


def test_a_fit_to_quite_other_data_does_no_harm(tmp_path):
    earlier, truth = (
        fitted(tmp_path, CENTRED, NormalHierarchy(20, 8.0).data),
        NormalHierarchy(60, 0.05),
    )
    fit = fitted(tmp_path, CENTRED, truth.data, warm_start=earlier)
    assert fit.diagnose().method != "mcmc"
    assert_levels(fit, fit.tau, truth.tau_quantile(LEVELS))


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_convex_maps_units_are_kept_when_a_vector_changes_size(tmp_path, count):
    shapes = np.array([1.5, 2.0, 3.0, 2.5])
    earlier = fitted(tmp_path, RATES, {"J": 3, "shape": 1.02 * shapes[:3]})
    fit = fitted(tmp_path, RATES, {"J": count, "shape": shapes[:count]}, warm_start=earlier)
    assert posterior_of(fit).provenance.history[0][1] == "inherited"
    assert count > 3 or "training" not in fit.evaluations_by_stage
    for rates, shape in zip(fit.rate.T, shapes, strict=False):
        assert_levels(fit, rates, special.gammaincinv(shape, LEVELS))


def test_a_mode_that_only_the_new_data_have_is_found(stan_models):
    def fit(weight, **options):
        data = {"D": 1, "K": 2, "means": [[0], [40]], "covariances": [[[1]]] * 2}
        program = stan_models / "gaussian_mixture_density.stan"
        return otstan.fit(program, data | {"weights": [1 - weight, weight]}, seed=1, **options)

    again = fit(0.3, warm_start=fit(1e-30))
    assert_levels(again, again.x[:, 0], 20, np.array([0.7]))


def test_a_new_element_gets_draws_of_its_own():
    match = Match(torch.tensor([0, 1, 1, 1, -1]), torch.arange(5) < 2)
    points = torch.randn(1000, 2, generator=torch.Generator().manual_seed(1))
    draws = match.draws(points)
    assert torch.equal(draws[:, :2], points) and torch.linalg.matrix_rank(draws[:, :4]) == 4
    assert torch.equal(draws[:, 3].sort().values, points[:, 1].sort().values)


def test_a_fit_with_no_parameter_in_common_is_refused(tmp_path):
    earlier = fitted(tmp_path, RATES, {"J": 1, "shape": [50]})
    with pytest.raises(otstan.OtstanError, match="in common. It has rate, and this model has mu"):
        fitted(tmp_path, CENTRED, NormalHierarchy(5, 1).data, warm_start=earlier)


@pytest.mark.parametrize("counts", [(0, 2), (2, 0)])
def test_a_parameter_may_have_no_elements_on_either_side(tmp_path, counts):
    before, now = ({"J": count, "shape": [50] * count} for count in counts)
    fit = fitted(tmp_path, RATES, now, warm_start=fitted(tmp_path, RATES, before))
    assert fit.diagnose().verdict != "unreliable" and fit.rate.shape == (4000, counts[1])
