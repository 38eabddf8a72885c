"""Mass at other scales than the first mode's: far modes, spikes, plateaus, and rounding."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import otstan
from otstan.checks.probe import starved_share
from otstan.correction.weights import Pool
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.options import Options
from otstan.search.axes import read_axes
from otstan.search.scan import Scan
from otstan.search.start import find_start
from otstan.stan import Program, open_model
from otstan.targets.torch_target import TorchDensity

pytestmark = pytest.mark.filterwarnings("ignore:The draws are unreliable")


def normal(x, center, sd):
    return -((x - center) / sd).square() / 2 - math.log(sd)


def student(x, center, scale, freedom=4):
    falls = (((x - center) / scale).square() / freedom).log1p()
    return -(freedom + 1) / 2 * falls - math.log(scale)


def mixed(x, kind, center, scale, weight):
    return (kind(x, 2, 1) + math.log1p(-weight)).logaddexp(
        kind(x, center, scale) + math.log(weight)
    )


def start_of(density, seed=1, **options):
    with torch.no_grad():
        return find_start(
            Job(density, Options(**options), torch.Generator().manual_seed(seed)), None, None
        )


def program(tmp_path, parameters, model):
    path = tmp_path / "m.stan"
    path.write_text(f"parameters {{ {parameters} }} model {{ {model} }}")
    return path


@pytest.mark.parametrize("ordinary", [0, 20])
@pytest.mark.parametrize(
    ("kind", "center", "scale", "weight"),
    [
        (student, 600, 0.15, 0.5),
        (student, -3e5, 2, 0.05),
        (normal, 4e4, 0.5, 0.9),
        (normal, 0, 1e-6, 0.05),
        (normal, 2, 3e3, 0.1),
    ],
    ids=["narrow and far", "very far", "far with light tails", "spike", "slab"],
)
def test_a_second_component_at_another_scale(kind, center, scale, weight, ordinary):
    def log_density(x):
        return mixed(x[:, -1], kind, center, scale, weight) - x[:, :-1].square().sum(1) / 2

    fit = otstan.fit(otstan.Target(log_density, ordinary + 1), seed=1, family="affine")
    law = stats.norm if kind is normal else stats.t(4)

    def cdf(x):
        return (1 - weight) * law.cdf(x - 2) + weight * law.cdf((x - center) / scale)

    assert fit.diagnose().verdict == "corrected"
    assert stats.kstest(fit.draws_pd().iloc[:, -1], cdf).pvalue > 1e-4


def test_a_spike_within_half_an_sd_of_the_slabs_summit():
    target = otstan.Target(lambda x: normal(x, 0.1, 1).logaddexp(normal(x, 0, 1e-4))[:, 0], 1)
    masses = start_of(TorchDensity(target), inits=({"x": [0.1]},)).log_masses
    assert masses == pytest.approx([math.log(2 * math.pi) / 2] * 2, abs=0.01)


def test_a_spike_on_the_slabs_very_summit():
    target = otstan.Target(lambda x: normal(x, 3, 1).logaddexp(normal(x, 3, 1e-5))[:, 0], 1)
    masses = start_of(TorchDensity(target), inits=({"x": [3.0]},)).log_masses
    assert masses == pytest.approx([math.log(2 * math.pi) / 2] * 2, abs=0.3)


def test_a_spike_at_a_number_in_the_program(tmp_path):
    model = "target += log_mix(0.3, normal_lpdf(p | 0.25, 1e-5), beta_lpdf(p | 3, 3));"
    start = start_of(open_model(program(tmp_path, "real<lower=0, upper=1> p;", model)))
    assert np.exp(start.log_masses) == pytest.approx([0.7, 0.3], abs=0.05)


def test_two_spikes_give_four_modes():
    target = otstan.Target(lambda x: mixed(x, normal, 0, 1e-3, 0.4).sum(1), 2)
    weights = torch.tensor(start_of(TorchDensity(target)).log_masses).softmax(0)
    assert weights.tolist() == pytest.approx([0.36, 0.24, 0.24, 0.16], abs=0.01)


def test_a_plateau_on_which_another_parameter_moves():
    def log_density(x):
        wide = normal(x[:, 0], 0, 300) + (x[:, 0] - 5).sigmoid().clamp(min=1e-300).log()
        plateau = wide + normal(x[:, 1], 6, 1) + math.log(2 * 0.1)
        return plateau.logaddexp(normal(x, 0, 1).sum(1) + math.log(0.9))

    fit = otstan.fit(otstan.Target(log_density, 2), seed=1, family="affine")
    assert fit.diagnose().verdict == "corrected"
    assert (fit.stan_variable("x")[:, 0] > 5).mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_between_a_cliff_and_an_overflow_is_not_lost(tmp_path, seed):
    model = "z ~ std_normal(); k ~ normal(0, 100); 3.9 ~ normal(10 * exp(-exp(k)), 1);"
    path = program(tmp_path, "vector[20] z; real k;", model)
    grid = np.linspace(-600, 600, 120_001)
    exact = stats.norm.pdf(grid, 0, 100) * stats.norm.pdf(3.9, 10 * np.exp(-np.exp(grid)))
    fit = otstan.fit(path, seed=seed, family="affine")
    share = exact[grid > 5].sum() / exact.sum()
    assert (fit.stan_variable("k") > 5).mean() == pytest.approx(share, abs=0.02)


def test_a_kink_at_the_centre_of_a_line():
    density = TorchDensity(otstan.Target(lambda x: -10 * (x[:, 0] - 0.05).abs(), 1))
    one = torch.ones(1, 1, dtype=torch.float64)
    assert Scan(density, 0 * one[0], one, [0]).kinks()[0].offset == 0


def test_places_invert_each_transform(tmp_path):
    declared = "real<offset=3, multiplier=2> a; real<lower=-2> b; real<upper=4> c;"
    density = open_model(program(tmp_path, declared + "real<lower=-1, upper=7> d;", ""))
    axes = read_axes(density, torch.zeros(4).double(), [0, 1, 2, 3])
    assert [axis.bounded for axis in axes] == [False, False, False, True]
    places = [axis.places(np.array([1.0]))[0] for axis in axes]
    assert places == pytest.approx([-1, math.log(3), math.log(3), math.log(2 / 6)])


@pytest.mark.parametrize(
    ("bounds", "model", "hidden"),
    [
        ("lower=0, upper=1", "p ~ beta(20, 0.05);", True),
        ("lower=0", "p ~ gamma(0.001, 0.001);", True),
        ("lower=1", "target += gamma_lpdf(p - 1 | 0.05, 1);", True),
        ("lower=0, upper=1", "p ~ beta(20, 0.5);", False),
        ("lower=0", 'p ~ exponential(1); if (p > 2) reject("wall");', False),
    ],
)
def test_mass_that_rounds_to_a_bound(tmp_path, bounds, model, hidden):
    path = program(tmp_path, f"vector[3] z; real<{bounds}> p;", "z ~ std_normal();" + model)
    assert start_of(open_model(path)).extent.rounded == ["p"] * hidden
    if hidden:
        report = otstan.fit(path, seed=1, family="affine").diagnose()
        assert report.verdict == "unreliable" and "where p rounds" in report.reasons[0]


@pytest.mark.parametrize("size", [8, 1000], ids=["no peak", "many parameters"])
@pytest.mark.parametrize("weight", [0.0, 0.5])
def test_a_far_mode_of_a_global_that_the_map_cannot_cover(tmp_path, size, weight):
    scale = "tau" if size == 8 else "1"
    model = f"""z ~ normal(0, {scale}); tau ~ lognormal(0, 1); target += log_mix({weight},
        student_t_lpdf(mu | 4, 5000, 1), student_t_lpdf(mu | 4, 0, 1));"""
    if size == 8:
        model = model.replace("lognormal(0, 1)", "normal(0, 1)")
    path = program(tmp_path, f"vector[{size}] z; real<lower=0> tau; real mu;", model)
    density = open_model(path)
    start = start_of(density)
    if weight:
        assert (start.scattered[:, -1] - 5000).abs().min() < 3
    else:
        assert start.scattered is None
    assert density.evaluations < 10_000


def test_the_report_says_how_far_the_scans_went(tmp_path):
    path = program(tmp_path, "real mu; real<lower=0, upper=1> p;", "mu ~ std_normal();")
    notes = otstan.fit(path, seed=1, family="affine").diagnose().notes
    assert "along every parameter: mu out to 6.7e+07 sd, p over its range." in " ".join(notes)


def test_rounding_error_far_out_is_not_taken_for_mass():
    """Beyond a shape of 1e13, this likelihood's terms cancel to noise far above its peak."""
    program = Program(
        "model",
        """data { array[60] int y; matrix[60, 1] X; } parameters { real<lower=0> shape; }
        model { shape ~ inv_gamma(0.4, 0.3);
                target += neg_binomial_2_log_glm_lpmf(y | X, 1, [0.2]', shape); }""",
    )
    rng = np.random.default_rng(1)
    data = {"X": rng.normal(size=(60, 1))}
    data["y"] = rng.negative_binomial(1, 1 / (1 + np.exp(1 + 0.2 * data["X"][:, 0])))
    density = open_model(program, data)
    far = torch.linspace(33, 45, 50, dtype=torch.float64)[:, None]
    assert density(far).max() > density(0 * far[:1]) + 100
    start = find_start(Job(density, Options(), torch.Generator().manual_seed(1)), None, None)
    assert [abs(float(gaussian.center)) < 2 for gaussian in start.gaussians] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(("width", "ordinary"), [(0.015, 0), (1e-5, 30)])
def test_a_spike_of_two_parameters_keeps_its_weight(tmp_path, width, ordinary):
    model = f"""
    target += log_mix(0.05, student_t_lpdf(x | 3, 0, {width}), normal_lpdf(x | 1, 1));
    z ~ normal(0, 1);"""
    path = program(tmp_path, f"vector[2] x; vector[{ordinary}] z;", model)
    fit = otstan.fit(path, seed=1, progress=False)
    edge = 5 * width
    spike, slab = stats.t(3, 0, width), stats.norm(1, 1)
    exact = sum(w * np.diff(d.cdf([-edge, edge]))[0] ** 2 for w, d in ((0.05, spike), (0.95, slab)))
    seen, report = (abs(fit.stan_variable("x")) < edge).all(1).mean(), fit.diagnose()
    assert report.verdict != "unreliable"
    assert abs(seen - exact) < 4 * math.sqrt(exact / report.ess)


def test_a_pool_that_starves_a_known_mode_is_noticed():
    one = torch.ones(1, dtype=torch.float64)
    parts = tuple(TransportMap.gaussian(center * one, one[None]) for center in (0, 50))
    modes = Mixture(parts, one.new_tensor([0.97, 0.03]).log())
    points = modes.draw(4000, torch.Generator().manual_seed(1))
    even = torch.zeros_like(points[:, 0])
    assert starved_share(modes, Pool(points, even, even, even)) == 0
    starved = Pool(points, even - 20 * (points[:, 0] > 25), even, even)
    assert starved_share(modes, starved) == pytest.approx(0.03)


@pytest.mark.parametrize(("dim", "width"), [(2, 1e-6), (12, 1e-6)])
def test_a_rotated_spike_that_shows_only_by_its_far_tails(dim, width):
    way = torch.linspace(1, 2, dim, dtype=torch.float64)
    way /= way.norm()

    def log_density(x):
        along = x @ way
        mixture = normal(along, 0, 1).logaddexp(student(along, 0.77, width) + math.log(0.94))
        return mixture - (x - along[:, None] * way).square().sum(1) / 2

    start = start_of(TorchDensity(otstan.Target(log_density, dim)))
    assert sorted(round(float(g.center @ way), 2) for g in start.gaussians) == [0, 0.77]


@pytest.mark.parametrize(("shape", "weight"), [(0.125, 0.02), (0.1, 0.015)])
def test_a_long_tail_whose_mass_never_peaks_is_weighed(tmp_path, shape, weight):
    prior = f"log_mix({weight}, gamma_lpdf(s | {shape}, 17), normal_lpdf(s | 1.4, 0.7))"
    model = f"z ~ std_normal(); target += {prior};"
    path = program(tmp_path, "real<lower=0> s; vector[12] z;", model)
    main, deep = stats.norm(1.4, 0.7), 1e-4
    mass = weight * stats.gamma.cdf(17 * deep, shape) + (1 - weight) * deep * main.pdf(0)
    share = mass / (weight + (1 - weight) * main.sf(0))
    fit = otstan.fit(path, seed=1)
    assert fit.diagnose().verdict == "corrected"
    count = int((fit.stan_variable("s") < deep).sum())
    assert stats.binomtest(count, len(fit), share).pvalue > 1e-4


@pytest.mark.parametrize("freedom", [1, 3, 10])
def test_students_tails_have_no_ledge(freedom):
    density = TorchDensity(otstan.Target(lambda x: student(x, 0, 1, freedom).sum(1), 2))
    assert len(start_of(density).gaussians) == 1
