import time

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import exact, peers, peers_report
from benchmarks.harness import isolated
from benchmarks.measure import Reference, cost, until_effective

CHAIN = {"right": True, "timed": True, "ess": 2000, "evaluations": 500, "sampling_evaluations": 200}
FIT = {"right": True, "timed": True, "ess": 5000, "evaluations": 100}


def test_a_chain_pays_its_warm_up_once_and_a_fit_pays_in_full():
    assert cost(CHAIN, "evaluations", 4000) == 300 + 2 * 200
    assert cost(FIT, "evaluations", 4000) == 100
    assert cost(FIT, "evaluations", 10_000) == 200
    assert cost(CHAIN | {"right": False}, "evaluations", 4000) is None


def test_a_ratio_takes_the_better_right_setting_and_needs_every_seed_of_otstan_right():
    def ratio(ours):
        cheap = CHAIN | {"evaluations": 201, "right": False}
        runs = {"otstan": ours, "a": [CHAIN], "b": [cheap], "c": [CHAIN | {"ess": 100}]}
        results = {"p": {(name, 4000): value for name, value in runs.items()}}
        return peers_report.advantages(results, ["a", "b", "c"], "evaluations", 4000)["p"]

    assert ratio([FIT]) == 7
    assert ratio([FIT, FIT | {"right": False}]) == 0


def test_fits_grow_until_they_reach_the_goal_but_a_wrong_one_stands():
    reached = until_effective(lambda draws: {"right": True, "ess": draws / 2}, 4000, 3)
    assert 4000 <= reached["ess"] < 4400
    assert not until_effective(lambda n: {"right": n > 4000, "ess": n / 2}, 4000, 3)["right"]


@pytest.mark.parametrize(
    "shift, scale, right", [(0, 1, True), (0.3, 1, False), (0, 1.15, False), (np.nan, 1, False)]
)
def test_accuracy(shift, scale, right):
    draws = shift + scale * np.array([[-2.0], [2.0]])
    assert Reference(["x"], np.zeros(1), np.full(1, 2.0)).accuracy(draws)["right"] is right


def test_a_run_that_overruns_or_fails_is_recorded():
    assert isolated(time.sleep, 600, timeout=0.1, cold=True)["timeout"] == 0.1
    assert "ValueError" in isolated(int, "x", timeout=600, cold=True)["error"]


def test_a_users_folder_is_run_and_only_otstan_is_run_again(tmp_path, capsys, monkeypatch):
    pytest.importorskip("arviz")
    home = tmp_path / "mine" / "normal"
    home.mkdir(parents=True)
    (home / "model.stan").write_text("parameters { vector[2] x; } model { x ~ normal(3, 2); }")
    (home / "reference.csv").write_text("name,mean,sd\nx[1],3,2\nx[2],3,2\n")
    calls = []

    def here(function, *arguments, **limits):
        calls.append(function.__name__)
        return function(*arguments)

    monkeypatch.setattr(peers, "isolated", here)
    monkeypatch.setattr(peers, "IMPORTS", {})
    flags = ["--posteriors", str(home.parent), "--out", str(tmp_path), "--seeds", "1"]
    flags += ["--samplers", "otstan", "embedded", "--goals", "4000"]
    peers.main(flags)
    assert capsys.readouterr().out.count("(1 of 1)") == 2
    assert (tmp_path / "peers" / "peers.png").exists()

    calls.clear()
    peers.main(flags)
    assert "measure_otstan" in calls and "measure_peer" not in calls

    (home / "reference.csv").write_text("name,mean,sd\nx[1],4,2\n")
    capsys.readouterr()
    peers.main(flags)
    assert capsys.readouterr().out.count("(0 of 1)") == 2


def test_a_clone_runs_the_simulated_posteriors(tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "REFERENCE", tmp_path / "absent")
    first, again = (peers.parse(["--out", str(tmp_path)]).found for _ in range(2))
    assert {found.name for found in first} == set(exact.SUITE)
    assert [found.key for found in first] == [found.key for found in again]


def test_bad_input_names_its_cause(tmp_path, capsys):
    with pytest.raises(SystemExit):
        peers.main(["--posteriors", str(tmp_path)])
    assert "has no NAME/reference.csv" in capsys.readouterr().err
    assert command.main(["nothing"]) == 2
    assert "peers, " in capsys.readouterr().err
    assert "harness" not in command.names()
