"""The model with all groups moving together, and the mirror images that it shows."""

import numpy as np
import pytest
import torch

import otstan
from otstan.job import running
from otstan.maps.groups import Grouping
from otstan.multilevel.choice import Multilevel
from otstan.multilevel.pooling import Pooled
from otstan.options import Options
from otstan.stan import open_model
from tests.training.test_scan import program

CURVE = """
data {{ int N, J; array[N] int g; vector[N] x, y; }}
parameters {{ real bottom, rise, slope, middle; real<lower=0> sigma; {} }}
model {{
  [bottom, bottom + rise] ~ normal(0, 30); [slope, middle] ~ normal(0, 5); sigma ~ std_normal();
  {}
  y ~ normal(bottom + rise * inv_logit(slope * (x - middle)) + a[g], sigma);
}}"""
FORMS = {
    "plain": ("", "vector[J] a = zeros_vector(J);"),
    "centred": ("real<lower=0> tau; vector[J] a;", "tau ~ normal(0, 3); a ~ normal(0, tau);"),
    "non-centred": (
        "real<lower=0> tau; vector[J] z;",
        "tau ~ normal(0, 3); z ~ std_normal(); vector[J] a = tau * z;",
    ),
}


def curve(folder, form, groups=20):
    """It is the same from its other end, with the signs of its rise and its slope changed."""
    (folder / "m.stan").write_text(CURVE.format(*FORMS[form]))
    rng, g = np.random.default_rng(1), np.arange(10 * groups) % groups
    x, effects = rng.uniform(-1, 7, len(g)), rng.normal(0, 2 * (form != "plain"), groups)
    y = rng.normal(-15 + 30 / (1 + np.exp(2 * (3 - x))) + effects[g], 0.2)
    return folder / "m.stan", {"N": len(g), "J": groups, "g": g + 1, "x": x, "y": y}


def test_elements_move_together_by_variable_and_place(tmp_path):
    path = program(tmp_path, "vector[2] m; matrix[4, 2] a; vector[4] b, c;", "")
    with running(open_model(path, {}), Options(seed=1), progress=False) as job:
        point, groups = torch.arange(18.0).double() ** 2, torch.arange(2, 14).view(3, 4).mT
        pooled = Pooled(job, Grouping(torch.arange(2), groups), point)
        assert pooled.owners.tolist() == [0, 1] + 4 * [2] + 4 * [3] + 4 * [4] + 4 * [5]
        torch.testing.assert_close(pooled.placed(pooled.home)[0], point)
        assert Pooled(job, None, point).dim == 5


def test_the_pooled_density_has_its_gradient(tmp_path):
    with running(open_model(*curve(tmp_path, "centred")), Options(seed=1), progress=False) as job:
        noise = torch.randn(3, job.density.dim, generator=job.generator, dtype=torch.float64)
        pooled = Pooled(job, None, noise[0])
        point, way = noise[1:, None, : pooled.dim]
        rise = pooled(point + 1e-5 * way) - pooled(point - 1e-5 * way)
        torch.testing.assert_close(pooled.with_gradient(point)[1] @ way[0], rise / 2e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", ["centred", "non-centred"])
def test_a_conditional_map_is_told_of_the_curves_other_end(tmp_path, form, seed):
    with running(open_model(*curve(tmp_path, form)), Options(seed=seed), progress=False) as job:
        multilevel = Multilevel(job, None)
        multilevel.best(eager=False)
        assert set(torch.cat(multilevel.starts)[:, 2].round().tolist()) >= {-2, 2}


@pytest.mark.parametrize("seed", range(4))
def test_without_a_map_both_ends_are_found_too(tmp_path, seed):
    density = open_model(*curve(tmp_path, "centred", groups=4))
    with running(density, Options(seed=seed), progress=False) as job:
        assert set(Multilevel(job, None).mirrored[0][:, 2].sign().tolist()) == {-1, 1}


@pytest.mark.slow
@pytest.mark.parametrize(("form", "seed"), [*(("plain", s) for s in range(4)), ("centred", 0)])
def test_each_end_gets_half_of_the_draws(tmp_path, form, seed):
    fit = otstan.fit(*curve(tmp_path, form), seed=seed, progress=False)
    report = fit.diagnose()
    assert report.verdict != "unreliable"
    assert abs((fit.slope > 0).mean() - 0.5) < 4 * 0.5 / report.ess**0.5
