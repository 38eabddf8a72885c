import numpy as np
import pytest

from benchmarks import calibration, mixture_scores
from benchmarks.mixture_targets import TARGETS, GaussianMixture

TARGET = TARGETS["d5_k3"]


def test_a_map_of_one_mode_in_three_scores_as_theory_says():
    one = GaussianMixture(np.ones(1), TARGET.means[:1], TARGET.covariances[:1])
    rng = np.random.default_rng(1)
    draws = one.sample(2000, rng)
    scores = mixture_scores.score_draws(TARGET, draws)
    assert (scores["modes"], scores["right"]) == (1, False)
    assert scores["weight_error"] == pytest.approx(2 / 3, abs=1e-3)
    kl = mixture_scores.score_density(TARGET, draws, one.log_density(draws))["kl"]
    assert kl == pytest.approx(np.log(3), abs=1e-3)
    assert mixture_scores.squared_w2(TARGET, lambda n: one.sample(n, rng), 90, 1, 1) is None


def test_a_shift_adds_its_square_to_the_w2_floor():
    def w2(shift):
        rng = np.random.default_rng(1)
        return mixture_scores.squared_w2(TARGET, lambda n: TARGET.sample(n, rng) + shift, 600, 2, 1)

    # The noise is twice the shift times the gap between two sample means: about 0.1.
    assert w2(0.5) - w2(0.0) == pytest.approx(TARGET.dim * 0.5**2, abs=0.4)


@pytest.mark.parametrize("width, uniform", [(1.0, True), (0.6, False)])
def test_calibration_passes_exact_draws_and_fails_narrow_ones(width, uniform):
    rng = np.random.default_rng(1)

    def run():
        draws = {"x": rng.normal(0, width, calibration.RANKED_DRAWS)}
        ranks = calibration.ranks({"x": rng.normal()}, draws, lambda values: -(values["x"] ** 2))
        return {"ranks": ranks, "verdict": "good"}

    assert calibration.summary_row("normal", [run() for _ in range(200)])[-1] is uniform
