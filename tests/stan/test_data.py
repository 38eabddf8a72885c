import json

import numpy as np
import pandas as pd
import pytest
import torch

from otstan.errors import DataError
from otstan.stan import Program, check_data, read_data, reader

SUMS = """data { int N; matrix[N, 2] X; array[N] int k; }
parameters { real a; } model { target += X[1, 2] + 10 * X[3, 1] + 100 * k[2]; }"""
X = [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]
TEXT = json.dumps({"N": 3, "X": X, "k": [0, 1, 1], "note": "café"}, indent=1, ensure_ascii=False)
ORIGIN = torch.zeros(1, 1, dtype=torch.float64)


def check(declarations, data):
    return check_data(Program("m", f"data {{ {declarations} }}"), data).values


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        json.dumps({"N": 3.0, "X": X, "k": [0.0, 1.0, 1.0]}).encode(),
        json.dumps({"N": [3], "X": X, "k": [False, True, True]}).encode(),
    ],
)
def test_files_as_people_save_them(load, tmp_path, raw):
    (tmp_path / "my données.txt").write_bytes(raw)
    assert load(SUMS, tmp_path / "my données.txt")(ORIGIN).item() == 152


@pytest.mark.parametrize(
    ("matrix", "integers"),
    [
        (np.asfortranarray(X, dtype=np.float32), np.array([0, 1, 1], dtype=np.uint8)),
        (pd.DataFrame(X), pd.Series([0, 1, 1], index=[9, 8, 7], dtype="Int64")),
        (pd.DataFrame(X).convert_dtypes(), pd.Series([False, True, True])),
        (pd.Series(X), range(3)),
        (torch.tensor(X, requires_grad=True), torch.tensor([0, 1, 1])),
        (list(torch.tensor(X, requires_grad=True)), (0, 1, 1)),
        (torch.tensor(X, dtype=torch.bfloat16), pd.Categorical([0, 1, 1])),
    ],
)
def test_values_of_other_libraries(load, matrix, integers):
    assert load(SUMS, {"N": np.int64(3), "X": matrix, "k": integers})(ORIGIN).item() == 152


def test_later_changes_to_the_callers_arrays_do_not_reach_the_model(load):
    matrix = np.array(X)
    density = load(SUMS, {"N": 3, "X": matrix, "k": [0, 1, 1], "spare": object()})
    matrix[:] = 0
    assert list(density.data) == ["N", "X", "k"]
    assert density.data["X"].tolist() == X


def test_spellings_of_nan_and_infinity(tmp_path):
    text = '{"y": [NaN, "nan", Infinity, "+Inf", " Infinity ", Inf, -inf, "-Infinity"]}'
    (tmp_path / "d.json").write_text(text)
    expected = [np.nan] * 2 + [np.inf] * 4 + [-np.inf] * 2
    np.testing.assert_array_equal(check("vector[8] y;", tmp_path / "d.json")["y"], expected)


def test_empty_arrays_get_their_declared_shapes():
    values = check(
        "matrix[0, 2] a; array[2, 0, 3] int b; matrix[4, 0] c; vector[0] left_out;",
        {"a": [], "b": [[], []], "c": []},
    )
    assert [value.shape for value in values.values()] == [(0, 2), (2, 0, 3), (4, 0), (0,)]


def test_tuples_and_complex_values():
    declarations = "array[2] tuple(int, vector[2]) t; complex_vector[1] z;"
    data = {"t": [{"1": 1.0, "2": [1, 2]}, (2, np.ones(2))], "z": [1 + 2j]}
    assert json.loads(check_data(Program("m", f"data {{{declarations}}}"), data).json()) == {
        "t": [{"1": 1, "2": [1, 2]}, {"1": 2, "2": [1, 1]}],
        "z": [[1, 2]],
    }


@pytest.mark.parametrize(
    ("declarations", "data", "words"),
    [
        ("real sigma;", {"Sigma": 1}, "lack 'sigma'.*'Sigma'"),
        ("real a;", None, "No data"),
        ("matrix[3, 2] X;", {"X": np.ones((2, 3))}, r"'X'.*\(3, 2\).*\(2, 3\).*transposed"),
        ("matrix[3, 2] X;", {"X": np.ones(6)}, r"'X'.*\(3, 2\).*\(6\)"),
        ("vector[3] y;", {"y": np.ones((3, 1))}, r"'y'.*\(3, 1\)"),
        ("vector[3] y;", {"y": []}, r"'y'.*\(0\)"),
        ("matrix[2, 2] X;", {"X": [[1, 2], [3]]}, r"X\[1\] has length 2 and X\[2\] has length 1"),
        ("array[2] int k;", {"k": [1, 2.5]}, r"'k\[2\]' must be an integer, but 2.5"),
        ("int k;", {"k": 2**31}, "Stan integer"),
        ("real a;", {"a": 10**400}, "too large"),
        ("vector[2] y;", {"y": [1, None]}, r"'y\[2\]'.*missing"),
        ("vector[2] y;", {"y": np.ma.array([1, 2], mask=[0, 1])}, r"'y\[2\]'.*missing"),
        ("vector[2] y;", {"y": [1, "2,5"]}, r"'y\[2\]'.*'2,5'"),
        ("vector[1] y;", {"y": np.array(["2020"], dtype="datetime64[D]")}, "datetime"),
        ("real a;", {"a": 1j}, "complex"),
        ("int N; vector[N] y;", {"N": -1, "y": []}, "negative"),
        ("int n; int<upper=n> k;", {"n": 2, "k": 3}, r"'k' must be at most 2 \(n\), but 3"),
        ("int n; int<upper=n %/% 2> k;", {"n": 5, "k": 3}, "at most 2"),
        ("real<lower=0> a;", {"a": np.nan}, "at least 0, but NaN"),
        ("vector[2] b; vector<lower=b>[2] y;", {"b": [0, 5], "y": [1, 1]}, r"'y\[2\]'"),
        ("array[2] int n; matrix[sum(n), n[1]] X;", {"n": [2, 1], "X": np.ones((2, 3))}, "3, 2"),
        ("tuple(int, real) t;", {"t": (1.5, 1)}, r"'t\.1' must be an integer"),
        ("vector[2] y;", {"y": np.broadcast_to(0.0, (10**5, 10**5))}, "limit of 50,000,000"),
        ("real a;", [1], "mapping"),
    ],
)
def test_bad_values(declarations, data, words):
    with pytest.raises(DataError, match=words):
        check(declarations, data)


def test_sizes_may_call_the_programs_own_functions(load):
    text = "functions { int twice(int n) { return 2 * n; } } data { int N; vector[twice(N)] y; }"
    with pytest.raises(DataError, match=r"'y'.*\(4\).*\(3\)"):
        load(text, {"N": 2, "y": [1, 2, 3]})


@pytest.mark.parametrize(
    ("text", "data", "words"),
    [
        ("data { simplex[2] p; }", {"p": [0.5, 0.6]}, "p is not a valid simplex"),
        ('transformed data { reject("not today"); }', None, "not today"),
    ],
)
def test_faults_that_only_the_engine_finds(load, text, data, words):
    with pytest.raises(DataError, match=words):
        load(text, data)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"a": 1, "a": 2}', "'a' more than once"),
        ('{"a": 1,\n}', "line 2.*comma"),
        ('// note\n{"a": 1}', "no comments"),
        ('{"a": [1, 2', "ends there"),
        ('{"a": 1} {"a": 2}', "More text"),
        ("[1, 2]", "one JSON object"),
        ("", "empty"),
        ("N <- 3\ny <- c(1, 2, 3)", "dump format.*write_stan_json"),
        pytest.param('{"a": ' + "[" * 40 + "]" * 40 + "}", "limit of 32", id="deep"),
        pytest.param('{"a": ' + "[" * 10**5 + "]" * 10**5 + "}", "limit of 32", id="very deep"),
    ],
)
def test_bad_files(tmp_path, text, words):
    (tmp_path / "d.json").write_text(text)
    with pytest.raises(DataError, match=words):
        read_data(tmp_path / "d.json")


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(DataError, match="d.json"):
        read_data(tmp_path / "d.json")
    with open(tmp_path / "d.json", "wb") as file:
        file.truncate(reader.MAX_FILE_BYTES + 1)
    with pytest.raises(DataError, match="limit of 1,024 MiB"):
        read_data(tmp_path / "d.json")
