import json
import subprocess
import sys

import arviz
import cmdstanpy
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import otstan
from otstan.io import labelled
from otstan.stan import Program, cmdstan_model
from otstan.targets.layout import Layout
from tests.io.conftest import DATA

Y = np.array(DATA["y"])
from_csv_is_deprecated = pytest.mark.filterwarnings("ignore:from_csv is deprecated")


def test_arviz_summary(fit):
    data = fit.to_arviz(
        coords={"row": ["a", "b"], "unit": list("stuvwxyz")},
        dims={"B": ["row", "column"], "log_lik": ["unit"], "y": "unit"},
        posterior_predictive={"y": "y_rep"},
        observed_data="y",
        constant_data={"weights": [1, 2]},
    )
    assert set(data["posterior"].data_vars) == {"mu", "B", "positive"}
    assert data["posterior"]["positive"].dtype == np.int64
    assert data["posterior_predictive"]["y"].dims == ("chain", "draw", "unit")
    assert data["observed_data"]["y"].sel(unit="u") == Y[2]
    assert data["constant_data"]["weights"].values.tolist() == [1, 2]
    assert (data["sample_stats"]["lp"].values.ravel() == fit.draws_pd()["lp__"]).all()
    summary = arviz.summary(data, round_to="none")
    assert abs(summary.loc["B[b, 1]", "mean"] - 4) < 4 * 0.5 / len(fit) ** 0.5
    assert summary.loc["mu", "mean"] == pytest.approx(fit.mu.mean())
    assert summary["r_hat"].max() < 1.01


def test_predictions_are_labelled_too(fit):
    data = fit.to_arviz(predictions="y_rep", dims={"y_rep": ["unit"]}, coords={"unit": Y})
    assert (data["predictions"]["y_rep"].sel(unit=Y[1]).values.ravel() == fit.y_rep[:, 1]).all()


def test_arviz_loo_matches_exact_cross_validation(fit):
    # Without y[n], mu is N(sum of the others / N, 1 / N).
    exact = norm.logpdf(Y, (Y.sum() - Y) / len(Y), np.sqrt(1 + 1 / len(Y))).sum()
    loo = arviz.loo(fit.to_arviz())
    estimate = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    # Each term's error is about sd(log_lik) / √draws, and at worst they all add up.
    assert abs(estimate - exact) < 4 * fit.log_lik.std(0).sum() / len(fit) ** 0.5
    assert "log_lik" in fit.to_arviz(log_likelihood=False)["posterior"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihood": "loglik"}, "Did you mean 'log_lik'"),
        ({"posterior_predictive": "y_rep[1]"}, "whole variable"),
        ({"observed_data": ["z"]}, "data are: N, y"),
        ({"dims": {"B": ["row", "column"]}, "coords": {"row": [1, 2, 3]}}, "coords and dims"),
    ],
)
def test_bad_arviz_options(fit, options, message):
    with pytest.raises(otstan.OtstanError, match=message):
        fit.to_arviz(**options)


def test_a_missing_arviz_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(otstan.OtstanError, match="pip install arviz"):
        fit.to_arviz()


def test_tuples_are_split_into_their_parts():
    headers = "t.1:1 t.1:2.1 t.1:2.2 t.2:1 t.2:2.1 t.2:2.2 z.real z.imag".split()
    values = np.arange(16.0).reshape(2, 8)
    arrays = labelled.by_chain(Layout(tuple(headers), 8, 8), values, 1, ["t", "z"])
    assert arrays["t.1"].tolist() == [[[0, 3], [8, 11]]]
    assert arrays["t.2"][0, 1].tolist() == [[9, 10], [12, 13]]
    assert arrays["z"].tolist() == [[6 + 7j, 14 + 15j]]


@from_csv_is_deprecated
@pytest.mark.parametrize("count", [1, 7, 400])
def test_cmdstanpy_reads_our_files_as_its_own(fit, tmp_path, count):
    draws = fit.sample(count, seed=1)
    draws.to_csv(tmp_path / "my draws.csv")
    single = cmdstanpy.from_csv(tmp_path / "my draws.csv")
    assert (single.draws(concat_chains=True) == draws.draws(concat_chains=True)).all()
    paths = draws.save_csvfiles(tmp_path / "new" / "folder")
    # cmdstanpy 1 takes a folder's chains in whatever order the file system lists them.
    folders = [] if cmdstanpy.__version__.startswith("1.") else [tmp_path / "new" / "folder"]
    for source in (paths, *folders):
        theirs = cmdstanpy.from_csv(source)
        assert (theirs.chains, theirs.column_names) == (draws.chains, draws.column_names)
        assert (theirs.draws() == draws.draws()).all()
        assert (theirs.B == draws.B).all()
        assert theirs.draws_xr().equals(draws.draws_xr())
    with pytest.raises(otstan.OtstanError, match="exists already"):
        draws.save_output_files(tmp_path / "new" / "folder")


def test_stansummary(fit, cmdstan, tmp_path):
    report = tmp_path / "summary.csv"
    command = [cmdstan / "bin" / "stansummary", "--sig_figs=9", f"--csv_filename={report}"]
    subprocess.run([*command, *fit.save_output_files(tmp_path)], check=True, capture_output=True)
    theirs, ours = pd.read_csv(report, comment="#", index_col=0), fit.summary()
    assert set(theirs.index) == {"lp__", *ours.index}
    assert np.allclose(theirs.loc[ours.index, ["Mean", "StdDev"]], ours[["mean", "sd"]], rtol=1e-6)


def test_nuts_needs_almost_no_warm_up_from_our_inits_and_metric(cmdstan, stan_models):
    # Correlated columns of unequal scale: from Stan's defaults, this would need a real warm-up.
    data = json.loads((stan_models.parent / "examples" / "data" / "demo.json").read_text())
    X = np.array(data["X"])
    X[:, 1] = 1000 * (X[:, 1] + 30)
    data["X"], model = X, stan_models / "logistic_regression.stan"
    fit = otstan.fit(model, data, seed=1, progress=False)
    nuts = cmdstan_model(Program.read(model)).sample(
        data,
        seed=1,
        inits=fit.create_inits(chains=4),
        inv_metric=fit.inv_metric(dense=True),
        # Below 20 iterations Stan tunes the step size alone, and keeps the metric.
        iter_warmup=19,
        sig_figs=12,
        show_progress=False,
    )
    assert np.allclose(nuts.inv_metric[0], fit.inv_metric(dense=True), rtol=1e-4)
    assert nuts.method_variables()["treedepth__"].mean() < 4
    theirs, ours = nuts.summary().loc["beta[1]":], fit.summary()
    assert theirs["R_hat"].max() < 1.01
    assert (abs(theirs["Mean"] - ours["mean"]) < 4 * np.hypot(theirs["MCSE"], ours["mcse"])).all()


def test_inits_are_distinct_draws_of_the_parameters(fit):
    inits = fit.create_inits(chains=3, seed=1)
    assert [set(values) for values in inits] == [{"mu", "B"}] * 3
    assert len({values["mu"] for values in inits}) == 3
    assert all((fit.B[fit.mu == values["mu"]] == values["B"]).all() for values in inits)
    assert fit.create_inits(chains=1)["B"].shape == (2, 3)


def test_the_metric_is_the_posterior_covariance(fit):
    exact = np.array([1 / (1 + len(Y))] + [0.25] * 6)
    error = (2 / len(fit)) ** 0.5
    assert abs(fit.inv_metric() / exact - 1).max() < 4 * error
    scaled = fit.inv_metric(dense=True) / np.sqrt(np.outer(exact, exact))
    assert abs(scaled - np.eye(7)).max() < 4 * error


def test_the_metric_ignores_the_gap_between_modes(stan_models):
    fixtures = stan_models.parent / "tests" / "io" / "fixtures"
    fit = otstan.load(fixtures / "version1" / "modes.otstan")
    assert abs(fit.inv_metric()[0] - 1) < 4 * (2 / 1000) ** 0.5


def test_repr_is_short_and_shows_the_verdict(fit):
    text, html = repr(fit), fit._repr_html_()
    for shown in (text, html):
        assert "4,000 draws of 24 columns" in shown and "B[2,3]" in shown
        assert f"Verdict: {fit.diagnose().verdict}" in shown and "14 more" in shown
    assert "\ny_rep" not in text and "<table" in html


def test_only_variables_become_attributes(fit):
    assert (fit.mu == fit.stan_variable("mu")).all()
    with pytest.raises(AttributeError, match="'sigma'"):
        _ = fit.sigma
