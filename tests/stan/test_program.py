import pickle

import pytest
import torch

from otstan.errors import ArgumentError, ProgramError
from otstan.stan import Program, open_model

MAIN = 'functions {\n#include "some parts/prior é.stan"\n}\nparameters { real x; }\n'
MODEL = "model { target += f(x); }\n"
ONE = torch.ones(1, 1, dtype=torch.float64)


def write(folder, included, model=MODEL):
    (folder / "some parts").mkdir(exist_ok=True)
    (folder / "some parts" / "prior é.stan").write_text(included, encoding="utf-8")
    (folder / "main.stan").write_text(MAIN + model, encoding="utf-8")
    return folder / "main.stan"


def test_declarations():
    program = Program(
        "p",
        """functions { real f(real x) { real local = x; return local; } }
        data { int<lower=0> N, K; // int hidden;
          array[N, max({K, 2})] vector<lower=-1, upper=f(N)>[K /* c */ + 1] v;
          cov_matrix[K] S; tuple(int<lower=0, upper=N>, array[2] real) t; }
        generated quantities { int a = 1, b = max(1, 2);
          for (i in {1, 2}) { real inner; } if (a > 1) { real c; } else a = 2; real last; }""",
    )
    data = {d.name: d for d in program.declarations("data")}
    assert list(data) == ["N", "K", "v", "S", "t"]
    assert (data["K"].base, data["K"].lower) == ("int", "0")
    assert data["v"].sizes == ("N", "max({K, 2})", "K + 1")
    assert (data["v"].lower, data["v"].upper) == ("-1", "f(N)")
    assert data["S"].sizes == ("K", "K")
    assert [(p.base, p.sizes) for p in data["t"].parts] == [("int", ()), ("real", ("2",))]
    assert [d.name for d in program.declarations("generated quantities")] == ["a", "b", "last"]


def test_a_program_needs_no_files_and_follows_its_includes(tmp_path):
    first = Program.read(write(tmp_path, "real f(real x) { return -x; }"))
    second = Program.read(write(tmp_path, "real f(real x) { return -2 * x; }"))
    (tmp_path / "some parts" / "prior é.stan").unlink()
    assert first.digest != second.digest
    assert [open_model(pickle.loads(pickle.dumps(p)))(ONE).item() for p in (first, second)] == [
        -1,
        -2,
    ]


@pytest.mark.parametrize(
    ("included", "model", "place"),
    [
        ("real f(real x) {\n\n return x +; }", MODEL, "prior é.stan', line 3"),
        ("real f(real x) {\n\n return x; }", "model {\n y ~ f(); }", "main.stan', line 6"),
    ],
)
def test_errors_name_the_real_file_and_line(tmp_path, included, model, place):
    with pytest.raises(ProgramError, match=place):
        open_model(write(tmp_path, included, model))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_encodings_and_line_ends(tmp_path, encoding):
    text = "// café\r\n// #include absent\r\nparameters { real x; }\r\nmodel { target += x; }"
    (tmp_path / "m.stan").write_bytes(text.encode(encoding))
    assert open_model(tmp_path / "m.stan")(ONE).item() == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#include m.stan", "includes itself"),
        ("\n#include <x.stan>", "line 2.*x.stan"),
        ("", "empty"),
    ],
)
def test_bad_programs(tmp_path, text, words):
    (tmp_path / "m.stan").write_text(text)
    with pytest.raises(ProgramError, match=words):
        open_model(tmp_path / "m.stan")


def test_include_paths(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "body.stan").write_text("target += 3 * x; // no newline")
    (tmp_path / "m.stan").write_text("parameters { real x; } model { #include body.stan\n}")
    assert open_model(tmp_path / "m.stan", include_paths=tmp_path / "lib")(ONE).item() == 3
    with pytest.raises(ArgumentError, match="not a folder"):
        open_model(tmp_path / "m.stan", include_paths=[tmp_path / "absent"])
    with pytest.raises(ProgramError, match="absent.stan"):
        open_model(tmp_path / "absent.stan")
