"""The trial's exact answers against its Stan programs, its judge, and its rule for leaving out."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special

import otstan
from benchmarks import trial, trial_symmetries
from benchmarks.trial_cases import FINDABLE_SHARE, KINDS, Case, faintest, generate
from benchmarks.trial_laws import GAMMA, NORMAL, PLATEAU, STUDENT, Component, Hierarchy, Mixed
from otstan.result import posterior_of
from otstan.stan import Program, open_model


def part(location, width, log_weight=0.0, *law, **options):
    return Component(log_weight, np.array(location, float), np.array(width, float), *law, **options)


def plain(*components, dim=1, **extras):
    return Mixed(list(components), np.zeros(dim), np.eye(dim), np.zeros(0), **extras)


GROUP = np.array([1.5]), np.array([0.8])
PRIORS = [part([0, 0], [1, 0.4]), part([2, 0], [0.5, 0.4], -1, named=True)]
SMALL = {
    "rotated": Mixed(
        [part([0], [1]), part([3], [0.5], -1, STUDENT, 9), part([-2], [3], 0.5, PLATEAU, 4)],
        np.array([1.0, -1.0]),
        np.array([[0.6, -0.8], [0.4, 0.3]]),
        np.array([6.0]),
    ),
    "positive": plain(part([0], [1], 0, GAMMA, 2), part([1], [2], 0.5, named=True), top=np.inf),
    "bounded": plain(part([0.5], [1]), part([4], [1], 1), dim=2, top=4.0),
    "neck": plain(part([0], [2]), dim=2, necked=1, flare=0.4),
    "centred": Hierarchy(PRIORS, *GROUP, True, 0),
    "non-centred": Hierarchy(PRIORS, *GROUP, False, 0),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_exact_draws_follow_the_stan_program(name):
    """The truth here is the program's own density on a grid."""
    law, rng = SMALL[name], np.random.default_rng(0)
    density = open_model(Program("model", law.program), law.data)
    axis, step = np.linspace(-10, 10, {1: 2000, 2: 300, 3: 70}[density.dim], retstep=True)
    grid = np.stack(np.meshgrid(*[axis] * density.dim), -1).reshape(-1, density.dim)
    chosen = rng.choice(grid, 4000, p=special.softmax(density(torch.tensor(grid)).numpy()))
    points = torch.tensor(chosen + step * rng.uniform(-0.5, 0.5, chosen.shape))
    result = Case(0, name, law, 1, 0).judge(density.outputs(points, 0, generated=False), 4000)
    assert result["right"], result


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_exact_draws_are_right_and_those_of_one_tail_less_are_wrong(seed):
    case = generate(seed)
    draws = case.law.draw(4000, np.random.default_rng(1))
    assert case.judge(draws, 4000)["right"]
    assert not case.judge(draws[draws[:, 0] > np.quantile(draws[:, 0], 0.04)], 3800)["right"]


def test_only_a_needle_without_a_trace_is_left_out():
    def findable(other):
        return faintest(plain(part([0], [1]), other), np.random.default_rng(0)) >= FINDABLE_SHARE

    needle = part([1000], [0.001])
    assert not findable(needle) and not findable(part([1], [1e-5]))
    assert findable(replace(needle, named=True)) and findable(part([0], [1e-5]))
    assert findable(replace(needle, law=STUDENT, shape=4))
    assert findable(part([1000], [0.1], 0, NORMAL)) and findable(part([1], [0.01]))


@pytest.mark.slow
def test_the_command_counts_by_kind(tmp_path, capsys):
    assert trial.main(["--seeds", "8", "9", "--out", str(tmp_path)]) == 0
    assert "| multilevel | 1 | 1 | 0 | 0 | 0 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("discrete", "sampler"),
    [("levels", "LevelSampler"), ("gibbs", "GibbsSampler"), ("summed", "SummedSampler")],
)
def test_a_bystander_is_fitted_in_the_way_asked_for(tmp_path, discrete, sampler):
    law = plain(part([0], [1]))
    text, options = trial.with_bystander(law.program, discrete)
    (tmp_path / "m.stan").write_text(text)
    fit = otstan.fit(tmp_path / "m.stan", law.data, seed=1, progress=False, **options)
    assert type(posterior_of(fit).sampler).__name__ == sampler


def mirror(kind, p, program):
    """The other mode's parameters. Effects `u_of` and `v_of` may be centred or not."""
    trade = {"u_of": "v_of", "spread_u": "spread_v"}
    if kind == "wave":
        turned = {"u_of": p["u_of"] - np.pi} if "u_of ~ normal" in program else {}
        return p | turned | {"amplitude": -p["amplitude"], "phase": p["phase"] - np.pi}
    if kind == "unit":
        return p | {name: -p[name] for name in ("height", "weights", "u_of") if name in p}
    if kind == "dose":
        return p | {"bottom": p["top"], "top": p["bottom"], "slope": -p["slope"]}
    trade |= {"absorbed": "cleared", "burst": "base", "fast": "slow", "low": "high"}
    trade |= {b: a for a, b in trade.items()}
    p = {trade.get(name, name): value for name, value in p.items()}
    return p | {"b": p["b"][::-1], "w": 1 - p["w"]} if kind == "lines" else p


@pytest.mark.parametrize("seed", range(3 * len(trial_symmetries.KINDS)))
def test_each_symmetric_posterior_has_a_mirror_image_on_the_other_side(seed):
    law, kinds = trial_symmetries.generate(seed).law, trial_symmetries.KINDS
    density = open_model(Program("model", law.program), law.data)
    point = torch.tensor(np.random.default_rng(seed).uniform(0.1, 1, (1, density.dim)))
    layout, values = density.layout, density.outputs(point, 0)
    own = {name: layout.extract(values, name)[0] for name in layout.parameters}
    other = density.unconstrain(mirror(kinds[seed % len(kinds)].__name__, own, law.program))
    # The only Jacobian that differs between the two is that of the bounded phase.
    phases = [density.outputs(p, 0)[0, 2] if "phase" in own else 0 for p in (point, other)]
    heights = density(torch.cat([point, other])).numpy() - np.log(np.pi**2 - np.square(phases))
    assert heights[0] == pytest.approx(heights[1], rel=1e-9)
    assert density.outputs(other, 0)[0, -1] == pytest.approx(-values[0, -1])


def test_the_symmetric_judge_wants_half_on_each_side():
    case, rng = trial_symmetries.generate(0), np.random.default_rng(0)
    draws = rng.normal(size=(4000, 1))
    assert case.judge(draws, 4000)["right"] and not case.judge(draws + 0.2, 4000)["right"]
