import inspect
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import otstan
from otstan.arguments import parser
from otstan.cli import _keywords, main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "otstan"]
ENVIRONMENT = {"PYTHONPATH": str(ROOT)}
MODEL = """
data { real m; }
parameters { real x; }
model { print("x is ", x); x ~ normal(m, 2); }
generated quantities { real one = 1; real lost = not_a_number(); }
"""
FIT = ["fit", "my modèle.stan", "--data", "data.json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my modèle.stan").write_text(MODEL)
    Path("data.json").write_text('{"m": 5}')
    return tmp_path


@pytest.fixture
def run(capfd):
    return lambda *words: (main(words), *capfd.readouterr())


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_fit_prints_a_summary_and_a_verdict(run):
    status, out, err = run(*FIT, "--seed", "1", "--vars", "x")
    assert (status, err) == (0, "")
    assert out.startswith("You can use these draws.") and "ESS share" not in out
    assert "ESS share" in run(*FIT, "--seed", "1", "--details")[1]
    header, row = out.split("\n\n")[1].splitlines()
    assert header.split() == ["mean", "mcse", "sd", "q5", "q50", "q95", "ess"]
    assert abs(float(row.split()[1]) - 5) < 4 * 2 / 4000**0.5
    assert "Verdict: good" in out and "seed 1" in out and "x is" not in out and "lost" not in out


def test_json_is_strict_and_matches_the_library(run):
    status, out, _ = run(*FIT, "--seed", "3", "--draws", "1e3", "--json", "--output", "d.csv")
    record, fit = strict(out), otstan.fit(FIT[1], "data.json", seed=3, draws=1000)
    diagnosis = fit.diagnose()
    assert status == 0 and record["evaluations"] == fit.evaluations
    for name in ("verdict", "method", "ess", "reasons", "details"):
        assert record[name] == getattr(diagnosis, name)
    assert record["summary"]["x"] == fit.summary().loc["x"].to_dict()
    assert record["summary"]["lost"]["mean"] is None
    assert pd.read_csv("d.csv", comment="#")["x"].to_numpy() == pytest.approx(fit.x, rel=1e-12)


def test_a_saved_fit_draws_more_in_another_process_and_folder(run, folder):
    assert run(*FIT, "--seed", "1", "--save", "run.otstan")[0] == 0
    elsewhere = folder / "elsewhere"
    elsewhere.mkdir()
    Path("run.otstan").rename(elsewhere / "run.otstan")
    Path(FIT[1]).unlink()
    Path("data.json").unlink()
    words = "sample run.otstan --draws 900 --seed 2 --json --output more.csv".split()
    done = subprocess.run(
        [*COMMAND, *words], cwd=elsewhere, env=os.environ | ENVIRONMENT, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    here = otstan.load(elsewhere / "run.otstan").sample(900, seed=2)
    assert strict(done.stdout)["summary"]["x"]["mean"] == pytest.approx(here.x.mean(), rel=1e-12)
    assert len(pd.read_csv(elsewhere / "more.csv", comment="#")) == 900


@pytest.mark.parametrize("text", [None, "{x: 1}"])
def test_a_bad_inits_file_is_not_called_data(run, text):
    if text:
        Path("start.json").write_text(text)
    status, _, err = run(*FIT, "--inits", "start.json")
    assert status == 2 and "inits file 'start.json'" in err and "data" not in err
    with pytest.raises(otstan.OtstanError, match="inits file 'start.json'"):
        otstan.fit(FIT[1], "data.json", inits="start.json")


def test_unreliable_draws_give_status_3(run):
    status, out, err = run(*FIT, "--max-evaluations", "20", "--json", "--save", "run.otstan")
    assert (status, strict(out)["verdict"]) == (3, "unreliable")
    assert err.startswith("Warning: The draws are unreliable")
    status, out, _ = run("sample", "run.otstan")
    assert status == 3 and "Do not use these draws" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.stan"], "absent.stan"),
        (["fit", "broken.stan"], "line 2"),
        (FIT[:2], "lack 'm'"),
        ([*FIT[:3], "absent.json"], "absent.json"),
        ([*FIT[:3], "broken.stan"], "broken.stan"),
        ([*FIT, "--draws", "0"], "draws must be"),
        ([*FIT, "--draws", "1e12"], "limit"),
        ([*FIT, "--vars", "y"], "no 'y'"),
        ([*FIT, "--nuts", "adapt_delta=2"], "adapt_delta"),
        ([*FIT, "--warm-start", "nutz"], "warm_start must be"),
        ([*FIT, "--inits", "absent.json"], "absent.json"),
        ([*FIT, "--device", "abacus"], "abacus"),
        (["sample", "data.json"], "not a saved fit"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(run, words, message):
    Path("broken.stan").write_text("parameters { real x; }\nmodel { x ~ ; }")
    status, out, err = run(*words)
    assert (status, out) == (2, "")
    assert err.startswith("otstan: ") and message in err and "Traceback" not in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*FIT, "--output", "absent/draws.csv"], "folder does not exist"),
        ([*FIT, "--save", "."], "is a folder"),
        ([*FIT, "--output", "./my modèle.stan"], "an input"),
        ([*FIT, "--save", "link"], "an input"),
        ([*FIT, "--save", "prior.stan"], "Stan code"),
        ([*FIT, "--inits", "d_config.json", "--output", "d.csv"], "an input"),
        ([*FIT, "--output", "same", "--save", "same"], "written by --output"),
        (["sample", "data.json", "--output", "data.json"], "an input"),
        (["compare", *FIT[1:], "--plot", "absent/plot.png"], "folder does not exist"),
        (["compare", *FIT[1:], "--plot", "plot.docx"], "needs an ending"),
    ],
)
def test_a_bad_output_is_noticed_before_any_work(run, folder, monkeypatch, words, message):
    for module, name in (("api", "fit"), ("loading", "load")):
        monkeypatch.setattr(f"otstan.{module}.{name}", lambda *a, **k: pytest.fail("It ran."))
    Path("link").symlink_to("data.json")
    Path("prior.stan").write_text("x ~ std_normal();")
    Path("d_config.json").write_text("{}")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    status, _, err = run(*words)
    assert status == 2 and message in err
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_every_keyword_of_fit_has_a_flag():
    Path("inits.json").write_text('{"x": 1}')
    flags = """--draws 10 --seed 9007199254740993 --threads 1 --no-progress --no-correct
        --include-path a --include-path b --inits inits.json --warm-start 1.csv --warm-start 2.csv
        --family affine --geometry euclidean --search 0 --max-evaluations 5e3 --engine embedded
        --nuts metric=dense_e --nuts adapt_engaged=False --nuts adapt_delta=0.9 --device cpu
        --discrete k=-1,2 --labels z"""
    keywords = _keywords(parser().parse_args([*FIT, *flags.split()]))
    assert {"model", "data", *keywords} == set(inspect.signature(otstan.fit).parameters)
    assert keywords["nuts"] == {"metric": "dense_e", "adapt_engaged": False, "adapt_delta": 0.9}
    assert (keywords["seed"], keywords["search"], keywords["correct"]) == (2**53 + 1, 0, False)
    assert (keywords["discrete"], keywords["inits"]) == ({"k": [-1, 2]}, [{"x": 1}])
    assert (keywords["warm_start"], keywords["include_paths"]) == (["1.csv", "2.csv"], ["a", "b"])


@pytest.mark.parametrize("flag", ["--discrete", "--ordinal"])
def test_a_discrete_parameter(run, flag):
    Path("k.stan").write_text(
        "data { int k; } parameters { real x; } model { x ~ normal(k, 1); target += log(k); }"
    )
    status, out, _ = run("fit", "k.stan", flag, "k=1,3", "--seed", "1", "--json")
    record = strict(out)
    assert status == 0
    assert abs(record["summary"]["k"]["mean"] - 2.5) < 4 * (0.75 / record["ess"]) ** 0.5


def test_a_saved_fit_starts_the_one_that_replaces_it(run):
    run(*FIT, "--seed", "1", "--save", "run.otstan")
    Path("data.json").write_text('{"m": 6}')
    assert run(*FIT, "--seed", "2", "--warm-start", "run.otstan", "--save", "run.otstan")[0] == 0
    assert abs(otstan.load("run.otstan").x.mean() - 6) < 4 * 2 / 4000**0.5


def test_compare_as_json(run, no_cmdstan):
    status, out, _ = run("compare", *FIT[1:], "--seed", "1", "--json", "--vars", "x")
    record = strict(out)
    assert status == 0 and record["agree"] is True and record["table"]["x"]["differs"] is False
    assert "embedded" in record["nuts"]["sampler"] and set(record["cost"]) == {"otstan", "nuts"}
    assert Path("my modèle-compare.png").read_bytes().startswith(b"\x89PNG")


def test_doctor_says_how_to_get_what_is_missing(run, no_cmdstan, no_compiled_engine):
    status, out, _ = run("doctor")
    lines = {line[:16].strip(): line[16:].split(None, 1) for line in out.splitlines()[1:]}
    assert status == 0 and lines["embedded engine"][0] == lines["device cpu"][0] == "yes"
    assert lines["CmdStan"][0] == "no" and "conda install" in lines["CmdStan"][1]
    assert lines["compiled engine"][0] == "no" and "BRIDGESTAN" in lines["compiled engine"][1]


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"], ["--version"]])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *words]
    done = subprocess.run(command, env=os.environ | ENVIRONMENT, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "otstan" in done.stdout and "otstan.cli" in imported
    assert not imported & {"torch", "numpy", "pandas", "stanli"}


def test_ctrl_c_gives_status_130_and_no_file(folder):
    # The data come through a pipe, so the signal is sent only once the command is under way.
    os.mkfifo("pipe.json")
    before = set(folder.iterdir())
    words = [*FIT[:3], "pipe.json", "--draws", "2e7", "--output", "d.csv", "--save", "run.otstan"]
    with subprocess.Popen(
        [*COMMAND, *words],
        env=os.environ | ENVIRONMENT,
        stderr=subprocess.PIPE,
        # A test run in the background hands on a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            Path("pipe.json").write_text('{"m": 5}')
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1] == b"otstan: Interrupted.\n"
        finally:
            process.kill()
    # Python may end itself by the signal, which a shell reports as 130 too.
    assert process.returncode in (130, -signal.SIGINT) and set(folder.iterdir()) == before


def test_ctrl_c_while_writing_leaves_no_file(run, folder, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("otstan.io.stan_csv._config", interrupt)
    before = set(folder.iterdir())
    assert run(*FIT, "--output", "d.csv")[0] == 130
    assert set(folder.iterdir()) == before
