"""The model with all groups moving together, and the mirror images that it shows."""

import numpy as np
import pytest
import torch

import otstan
from otstan.climb import Climb
from otstan.job import running
from otstan.maps.groups import Grouping
from otstan.multilevel.choice import Multilevel
from otstan.multilevel.pooling import Pooled, unserved
from otstan.options import Options
from otstan.stan import open_model
from otstan.targets.torch_target import TorchDensity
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


def written(folder, parameters, model, x, y, groups):
    kind = "array[N] int" if y.dtype.kind == "i" else "vector[N]"
    data = f"data {{ int N, J; array[N] int g; vector[N] x; {kind} y; }}"
    (folder / "m.stan").write_text(f"{data} parameters {{ {parameters} }} model {{ {model} }}")
    g = np.arange(len(x)) % groups + 1
    return folder / "m.stan", {"N": len(x), "J": groups, "g": g, "x": x, "y": y}


@pytest.mark.parametrize("seed", range(4))
def test_a_factor_is_found_with_either_sign(tmp_path, seed):
    rng = np.random.default_rng(0)
    x, scores = rng.normal(size=200), np.tile(rng.normal(size=20), 10)
    y = rng.poisson(np.exp(3 + (0.6 + 0.4 * x) * scores))
    model = "l ~ std_normal(); z ~ std_normal(); y ~ poisson_log(m + (l[1] + l[2] * x) .* z[g]);"
    density = open_model(*written(tmp_path, "vector[2] l; real m; vector[J] z;", model, x, y, 20))
    with running(density, Options(seed=seed), progress=False) as job:
        multilevel = Multilevel(job, None)
        multilevel.best(eager=False)
        assert set(torch.cat(multilevel.starts)[:, 0].sign().tolist()) == {-1, 1}


def test_summits_that_only_pooling_makes_high_are_dropped(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 100)
    y = rng.normal(np.tile(rng.normal(0, 2, 5), 20) + 0.8 * np.sin(2 * x), 0.3)
    model = "w ~ lognormal(0, 1); [b, s, t] ~ normal(0, 2); a ~ normal(0, t);"
    model += "y ~ normal(a[g] + b * sin(w * x), s);"
    density = open_model(
        *written(tmp_path, "real<lower=0> w, b, s, t; vector[J] a;", model, x, y, 5)
    )
    with running(density, Options(seed=1), progress=False) as job:
        climb = Climb(job)
        climb.multilevel.hierarchical = True
        start = climb.searched(None, None)
        assert climb.multilevel.mirrored and start.scattered is None
        (mode,) = start.gaussians
        assert mode.center[0].exp() == pytest.approx(2, abs=0.1)


def test_a_summit_that_leads_to_no_known_mode_is_kept(tmp_path):
    with running(open_model(*curve(tmp_path, "centred")), Options(seed=1), progress=False) as job:
        (ends,) = Multilevel(job, None).mirrored
        modes = Climb(job).searched(None, None).gaussians
        assert len(modes) == 2 and not unserved(job, modes, ends)
        assert set(torch.cat(unserved(job, modes[:1], ends))[:, 2].round().tolist()) == {-2, 2}


def test_a_lone_summit_asks_for_no_empty_batch():
    def walled(points):
        assert len(points)
        return (-(points - 30).square().sum(1)).where((points > 15).all(1), -torch.inf)

    density = TorchDensity(otstan.Target(walled, 6))
    with running(density, Options(seed=1), progress=False) as job:
        (end,) = Pooled(job, None, torch.full((6,), 20.0).double()).summits()
        assert end.tolist() == pytest.approx([30] * 6, abs=0.1)
