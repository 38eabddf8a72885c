import numpy as np
import pytest
import torch

import otstan
from otstan.job import running
from otstan.multilevel.structure import Structure
from otstan.options import Options
from otstan.stan import Program, open_model
from otstan.targets.torch_target import TorchDensity


def read(log_density, dim, seed=1):
    density = TorchDensity(otstan.Target(log_density, dim))
    with running(density, Options(seed=seed), progress=False) as job:
        return Structure.of(job), density


def members(x, mean, log_scale):
    return (-((x - mean) / log_scale.exp()).square() / 2 - log_scale).sum(1)


def groups_of(grouping):
    return {frozenset(row[row >= 0].tolist()) for row in grouping.members}


@pytest.mark.parametrize("schools", [8, 200])
def test_nested_groups_of_unequal_size_are_found_in_any_order(schools):
    sizes = torch.arange(schools) % 4 + 1
    school = torch.arange(schools).repeat_interleave(sizes)
    dim = 3 + schools + len(school)
    order = torch.randperm(dim, generator=torch.Generator().manual_seed(0))

    def log_density(x):
        x = x[:, order]
        top, classes = x[:, 3 : 3 + schools], x[:, 3 + schools :]
        prior = members(top, x[:, :1], x[:, 1:2]) + members(classes, top[:, school], x[:, 2:3])
        return prior - (classes - 1).cosh().log().sum(1) - x[:, :3].square().sum(1)

    grouping = read(log_density, dim)[0].independent(False)
    assert set(grouping.shared.tolist()) == set(order[:3].tolist())
    first = 3 + schools + sizes.cumsum(0) - sizes
    expected = [[3 + j, *range(first[j], first[j] + sizes[j])] for j in range(schools)]
    assert groups_of(grouping) == {frozenset(order[group].tolist()) for group in expected}


@pytest.mark.slow
def test_fifty_thousand_parameters_take_a_few_hundred_gradients():
    def log_density(x):
        shared, left, right = x[:, 24_999:25_001], x[:, :24_999], x[:, 25_001:]
        pairs = (left + right - 1).square().sum(1)
        return members(left, 0, shared[:, :1]) + members(right, 0, shared[:, 1:]) - pairs

    structure, density = read(log_density, 50_000)
    grouping = structure.independent(False)
    assert grouping.shared.tolist() == [24_999, 25_000]
    assert grouping.members.shape == (24_999, 2) and (grouping.members.diff() == 25_001).all()
    assert density.evaluations < 500


def test_a_chain_is_coupled_and_its_scale_is_found():
    def log_density(x):
        return members(x[:, 2:], x[:, 1:-1], x[:, :1]) - (x[:, 1:] - 1).square().sum(1)

    structure, _ = read(log_density, 150)
    assert structure.independent(False) is None
    assert structure.scales(False).tolist() == [0]


def test_a_crossed_effect_is_not_taken_for_fixed_ones():
    y = torch.randn(30, 5, generator=torch.Generator().manual_seed(1), dtype=torch.float64)

    def log_density(x):
        rows, columns = x[:, :1].exp() * x[:, 3:33], x[:, 1:2].exp() * x[:, 33:]
        fit = x[:, 2, None, None] + rows[:, :, None] + columns[:, None] - y
        return -(fit.square().sum((1, 2)) + x.square().sum(1)) / 2

    structure, _ = read(log_density, 38)
    assert structure.crossed(structure.independent(False))
    assert structure.scales(False).tolist() == [0, 1]


@pytest.mark.parametrize("dim", [30, 1000])
def test_a_regression_has_no_structure_and_pays_little_to_learn_it(dim):
    generator = torch.Generator().manual_seed(1)
    design = torch.randn(50, dim - 1, generator=generator, dtype=torch.float64)
    y = torch.randn(50, generator=generator, dtype=torch.float64)
    structure, density = read(lambda x: members(x[:, 1:] @ design.T, y, x[:, :1]), dim)
    assert structure.independent(False) is None and structure.scales(False) is None
    assert density.evaluations < min(3 * dim, 300)


@pytest.mark.parametrize("bound", ["", ", upper=100", ", upper=1e4"])
def test_a_far_bound_on_the_scales_does_not_hide_their_members(bound):
    text = f"""data {{ array[20, 5] int y; }}
        parameters {{ real<lower=0{bound}> s; real<lower=0{bound}> t; real m;
                      vector[20] a; vector[5] b; }}
        model {{ a ~ normal(0, s); b ~ normal(0, t);
                 for (i in 1:20) y[i] ~ binomial_logit(1000, m + a[i] + b); }}"""
    y = np.random.default_rng(1).integers(600, 800, (20, 5))
    density = open_model(Program("crossed", text), {"y": y})
    with running(density, Options(seed=1), progress=False) as job:
        structure = Structure.of(job)
        assert structure.crossed(structure.independent(False))
    np.testing.assert_allclose(
        density.outputs(structure.origin[None], 0)[0], [1, 1, *[0] * 26], 1e-5
    )


@pytest.mark.parametrize("prior", ["uniform(5, 100)", "pareto(1, 2)"])
def test_a_far_bounded_parameter_that_cannot_be_one_hides_no_structure(prior):
    text = f"""parameters {{ real<lower=0, upper=100> b; real<lower=0> s; vector[20] a; }}
        model {{ b ~ {prior}; s ~ normal(0, 1); a ~ normal(0, s); 1 ~ normal(a, 1); }}"""
    with running(open_model(Program("bound", text)), Options(seed=1), progress=False) as job:
        structure = Structure.of(job)
        assert not structure.origin.any() and structure.independent(False).shared.tolist() == [1]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_scale_that_is_declared_between_long_vectors_is_found(seed):
    text = """data { array[3, 900] int g; vector[900] y; }
        parameters { real<lower=0> r; vector[200] a; real<lower=0> s; vector[8] b;
                     real<lower=0> t; vector[30] c; }
        model { a ~ normal(0, r); b ~ normal(0, s); c ~ normal(0, t);
                y ~ normal(a[g[1]] + b[g[2]] + c[g[3]], 1); }"""
    rng = np.random.default_rng(1)
    data = {"g": rng.integers([[200], [8], [30]], size=(3, 900)) + 1, "y": rng.normal(size=900)}
    with running(open_model(Program("m", text), data), Options(seed=seed), progress=False) as job:
        assert Structure.of(job).scales(False).tolist() == [0, 201, 210]


def test_an_intercept_is_not_taken_for_the_mean_of_a_small_factor():
    text = """data { array[2, 300] int g; vector[300] y; }
        parameters { real m; real<lower=0> s; real<lower=0> t; vector[30] a; vector[3] b; }
        model { a ~ normal(0, s); b ~ std_normal(); y ~ normal(m + a[g[1]] + t * b[g[2]], 1); }"""
    rng = np.random.default_rng(1)
    data = {"g": rng.integers([[30], [3]], size=(2, 300)) + 1, "y": rng.normal(size=300)}
    with running(open_model(Program("m", text), data), Options(seed=1), progress=False) as job:
        assert Structure.of(job).scales(False).tolist() == [1, 2]
