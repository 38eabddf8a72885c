"""Scripts written for cmdstanpy: `otstan.Model`, its keywords, and the accessors they call."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import otstan

BERNOULLI = """
data { int N; array[N] int y; }
parameters { real<lower=0, upper=1> theta; }
model { y ~ bernoulli(theta); }
"""
DATA = {"N": 10, "y": [1, 0, 0, 0, 1, 0, 0, 1, 0, 0]}
EXACT = stats.beta(4, 8)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "coin.stan"
    path.write_text(BERNOULLI)
    return otstan.Model(stan_file=path, cpp_options={"STAN_THREADS": "TRUE"}, force_compile=True)


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(data=DATA, chains=3, iter_sampling=2001, thin=2, seed=1)


def test_it_is_otstan_fit_in_the_chains_that_were_asked_for(model, fit):
    assert isinstance(fit, otstan.Fit) and fit.chains == 3
    assert fit.draws(inc_warmup=False).shape == (1001, 3, 2)
    assert (fit.theta == otstan.fit(model, DATA, draws=3003, seed=1).theta).all()
    assert abs(fit.theta.mean() - EXACT.mean()) < 4 * EXACT.std() / fit.diagnose().ess ** 0.5
    assert (fit.method_variables()["lp__"] == fit.draws()[:, :, 0]).all()
    assert fit.column_names[fit.metadata.stan_vars["theta"].start_idx] == "theta"
    assert fit.metadata.cmdstan_config["seed"] == 1
    with pytest.raises(AttributeError, match="NUTS.*diagnose"):
        _ = fit.divergences


def test_what_only_tunes_nuts_changes_no_draw(model, fit):
    tuning = {"iter_warmup": 5, "adapt_delta": 0.99, "max_treedepth": 2, "inits": 0.1}
    tuning |= {"save_warmup": False, "timeout": None, "parallel_chains": 2, "show_console": True}
    tuned = model.sample(DATA, 3, iter_sampling=1001, seed=1, **tuning)
    assert (tuned.theta == fit.theta).all()


def test_every_keyword_of_cmdstanpy_is_known(model):
    from cmdstanpy import CmdStanModel

    def defaults(function):
        named = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in named if p.default is not p.empty}

    same = otstan.Model(**defaults(CmdStanModel) | {"stan_file": model.stan_file})
    fit = same.sample(**defaults(CmdStanModel.sample) | {"data": DATA, "seed": [1, 2, 3, 4]})
    assert fit.draws().shape == (1000, 4, 2)
    with pytest.raises(otstan.OtstanError, match="no generated quantities"):
        same.generate_quantities(
            **defaults(CmdStanModel.generate_quantities) | {"previous_fit": fit}
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"save_warmup": True}, "save_warmup=True"),
        ({"timeout": 10}, "timeout=10.*max_evaluations"),
        ({"fixed_param": True}, "fixed_param"),
        ({"iter_samping": 5}, "Did you mean iter_sampling="),
        ({"draws": 5}, "not draws="),
        ({"chains": 0}, "chains must be"),
        ({"family": "round"}, "family must be"),
    ],
)
def test_the_rest_are_refused_by_name(model, keywords, message):
    with pytest.raises(otstan.OtstanError, match=message):
        model.sample(DATA, **keywords)


def test_the_constructor_reads_the_program(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "body.stan").write_text("real z = normal_rng(3, 1);")
    path = tmp_path / "simulate.stan"
    path.write_text("generated quantities {\n#include body.stan\n}")
    model = otstan.Model(path, stanc_options={"include-paths": str(tmp_path / "parts")})
    assert abs(model.sample(fixed_param=True, seed=1).z.mean() - 3) < 4 / 4000**0.5
    path.write_text("model { x ~ ; }")
    with pytest.raises(otstan.OtstanError, match="line 1"):
        otstan.Model(stan_file=path)
    with pytest.raises(otstan.OtstanError, match="exe_file"):
        otstan.Model(exe_file="simulate")


def test_each_run_adds_its_chains_to_the_output_folder(model, tmp_path):
    for seed in (1, 2):
        fit = model.sample(DATA, 2, iter_sampling=5, seed=seed, output_dir=tmp_path, time_fmt="t")
    names = {path.stem for path in tmp_path.glob("*.csv")}
    assert names == {"coin-t_1", "coin-t_2", "coin-t-2_1", "coin-t-2_2"}
    last = pd.read_csv(tmp_path / "coin-t-2_2.csv", comment="#")
    assert last.to_numpy() == pytest.approx(fit.draws()[:, 1], rel=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"chains": 4, "iter_sampling": 10}, "chains, iter_sampling. Write draws=.*otstan.Model"),
        ({"adapt_delta": 0.9}, "nuts="),
        ({"show_progress": False}, "Write progress="),
        ({"sede": 1}, "Did you mean seed="),
    ],
)
def test_fit_says_what_to_write(model, keywords, message):
    with pytest.raises(otstan.OtstanError, match=message) as caught:
        otstan.fit(model, DATA, **keywords)
    assert isinstance(caught.value, TypeError)


def test_percentiles(fit):
    row = fit.summary(percentiles=(2.5, 97.5)).loc["theta"]
    assert list(row.index) == ["mean", "mcse", "sd", "q2.5", "q97.5", "ess"]
    error = (0.025 * 0.975 / row.ess) ** 0.5
    assert EXACT.cdf(row[["q2.5", "q97.5"]]) == pytest.approx([0.025, 0.975], abs=4 * error)
    assert fit.summary(percentiles=np.array([0])).q0["theta"] == fit.theta.min()
    assert list(fit.summary(percentiles=())) == ["mean", "mcse", "sd", "ess"]
    for bad in ([101], "5", [float("nan")], None):
        with pytest.raises(otstan.OtstanError, match="percentiles must be"):
            fit.summary(percentiles=bad)


def test_no_output_replaces_stan_code(model, fit, tmp_path):
    (tmp_path / "link").symlink_to(model.stan_file)
    for write in (fit.save, fit.to_csv):
        for path in (model.stan_file, tmp_path / "link"):
            with pytest.raises(otstan.OtstanError, match="Stan code"):
                write(path)
    assert (tmp_path / "link").read_text() == BERNOULLI
