import json
import os
import subprocess
import sys
from pathlib import Path

import bridgestan
import pytest

from otstan.errors import ArgumentError, OtstanError, OtstanWarning, ProgramError
from otstan.stan import cache, compiled, engine_report, open_model

UNSUPPORTED = "parameters { vector[2] x; } model { target += -hypergeometric_2F1(1, 1, 2, x[1]); }"


def test_every_input_case(shared, normal_points, no_compiled_engine):
    folders = sorted(path.parent for path in shared.glob("cases/*/expect.json"))
    assert folders
    for folder in folders:
        expected = json.loads((folder / "expect.json").read_text())
        arguments = folder / "model.stan", next(folder.glob("data.json"), None)
        words = expected.get("error_mentions")
        if words:
            with pytest.raises(OtstanError) as caught:
                open_model(*arguments)
            assert all(word in str(caught.value) for word in words), folder.name
            continue
        density = open_model(*arguments)
        assert density(normal_points(20, density.dim)).isfinite().any(), folder.name
        assert density.layout.columns == expected.get("columns", density.layout.columns)
        assert set(expected.get("moments", ())) <= set(density.layout.columns), folder.name


@pytest.mark.parametrize(
    ("engine", "words"),
    [
        ("auto", "2F1 in 'model.stan', line 1.*compiled engine is not available.*BRIDGESTAN"),
        ("embedded", "embedded engine cannot run.*2F1.*otstan doctor --install"),
        ("compiled", "^The compiled engine is not available"),
    ],
)
def test_refusals(load, no_compiled_engine, engine, words):
    with pytest.raises(ProgramError, match=words):
        load(UNSUPPORTED, engine=engine)


def test_outputs_are_never_dropped_silently(load, no_compiled_engine, capfd):
    text = """parameters { vector[2] x; } transformed parameters { real y = x[1]; }
    generated quantities { real length = abs(fft(x)[1]); }"""
    with pytest.warns(OtstanWarning, match="generated quantities are left out: 'length'"):
        assert load(text).layout.columns == ["x[1]", "x[2]", "y"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("options", [{"engine": "fast"}, {"threads": 0}, {"threads": 1.5}])
def test_bad_options(load, options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        load(UNSUPPORTED, **options)


def test_report(no_compiled_engine, no_cmdstan):
    works, details = zip(*(row[1:] for row in engine_report()), strict=True)
    assert works == (True, False, False)
    assert "BRIDGESTAN" in details[1] and "conda" in details[2]


@pytest.fixture
def builds(monkeypatch, tmp_path):
    """A compiler that copies its source, and the list of what it was given."""
    sources = []

    def compile_model(source, make_args):
        assert " " not in str(source) and "STAN_THREADS=true" in make_args
        sources.append(source.read_text())
        if "broken" in sources[-1]:
            raise RuntimeError("no such template")
        return source

    monkeypatch.setenv("OTSTAN_CACHE", str(tmp_path / "my caché"))
    monkeypatch.setattr(compiled, "missing", lambda: "")
    monkeypatch.setattr(bridgestan, "compile_model", compile_model)
    return sources


def test_the_cache_follows_text_flags_and_version(builds, monkeypatch):
    first = compiled.library("one")
    assert compiled.library("one") == first
    assert compiled.library("two").read_text() == "two"
    monkeypatch.setenv("CXXFLAGS", "-O1")
    compiled.library("one")
    monkeypatch.setattr(bridgestan, "__version__", "99")
    compiled.library("one")
    assert builds == ["one", "two", "one", "one"]
    assert "my caché" in str(first)


def test_a_failed_build_leaves_nothing(builds):
    with pytest.raises(ProgramError, match="no such template"):
        compiled.library("broken")
    assert not list(cache.cache_folder().rglob("model*"))


def test_an_unusable_cache_folder(builds):
    cache.cache_folder().write_text("a file")
    with pytest.raises(ProgramError, match="OTSTAN_CACHE"):
        compiled.library("one")


RACE = """
import sys, time
from otstan.stan.cache import cached_build
def build(source):
    print("built")
    time.sleep(0.5)
    return source
print("ready", flush=True)
sys.stdin.read()
print(cached_build("kind", "text", [], "", build).read_text())
"""


def test_two_processes_build_once(tmp_path):
    options = {
        "env": os.environ | {"OTSTAN_CACHE": str(tmp_path)},
        "cwd": Path(__file__).parents[2],
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
    }
    command = [sys.executable, "-c", RACE]
    with subprocess.Popen(command, **options) as one, subprocess.Popen(command, **options) as two:
        assert one.stdout.readline() == two.stdout.readline() == "ready\n"
        one.stdin.close()
        two.stdin.close()
        assert sorted((one.stdout.read() + two.stdout.read()).split()) == ["built", "text", "text"]


def test_a_huge_variable_is_refused_before_loading(load):
    with pytest.raises(ProgramError, match="'x' has 10,000,000,000 elements.*limit"):
        load("data { int N; } parameters { matrix[N, 2 * N - N] x; }", {"N": 10**5})
