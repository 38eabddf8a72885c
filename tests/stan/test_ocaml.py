import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import stanli
import torch

from otstan.errors import OtstanError, ProgramError
from otstan.stan import Program, check_syntax, ocaml

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = "parameters { real x; } model { x ~ normal(3, 1); } // é\n"
AFTER_TORCH = """
import sys, torch
torch.ones(300, 300) @ torch.ones(300, 300)
import otstan
fit = otstan.fit(sys.argv[1], seed=1, progress=False)
print(abs(fit.x.mean() - 3) < 4 / len(fit) ** 0.5, fit.log_evidence.comparable)
"""


@pytest.fixture
def apart(monkeypatch):
    monkeypatch.setattr(ocaml, "_starts_here", lambda: False)


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "m.stan").write_text(PROGRAM, encoding="utf-8")
    return path


def test_a_fit_can_follow_the_users_own_work_in_torch(model):
    """On a processor with AMX, that product gets the registers."""
    command = [sys.executable, "-c", AFTER_TORCH, model]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True)
    assert (done.returncode, done.stdout.split()) == (0, [b"True", b"True"]), done.stderr


def test_once_started_the_compiler_needs_no_process_on_any_thread(monkeypatch):
    ocaml.start_compiler()
    torch.ones(300, 300) @ torch.ones(300, 300)
    monkeypatch.delattr(ocaml, "subprocess")
    with ThreadPoolExecutor(1) as pool:
        elsewhere = pool.submit(ocaml.stan_to_mir, PROGRAM, fast=False).result()
    assert elsewhere == ocaml.stan_to_mir(PROGRAM, fast=False)


@pytest.mark.parametrize("fast", [False, True])
def test_another_process_compiles_alike_in_a_folder_of_any_scripts(fast, tmp_path, monkeypatch):
    text = "parameters { real x; real y; } model { target += -x * x + y; } // é"
    wanted = ocaml.stan_to_mir(text, fast=fast)
    (tmp_path / "pickle.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setattr(ocaml, "_starts_here", lambda: False)
    monkeypatch.delattr(stanli, "stan_to_mir")
    assert ocaml.stan_to_mir(text, fast=fast) == wanted


@pytest.mark.parametrize(
    ("text", "words"), [("model { y ~ normal(0, 1); }", "not in scope"), ("model { é }", "m.stan")]
)
def test_another_process_gives_the_programs_errors(apart, model, text, words):
    model.write_text(text, encoding="utf-8")
    with pytest.raises(ProgramError, match=words):
        check_syntax(Program.read(model))


def test_a_process_that_dies_is_no_error_in_the_program(apart, monkeypatch):
    monkeypatch.setattr(ocaml, "_CHILD", "raise SystemExit('no memory')")
    with pytest.raises(OtstanError, match=r"status 1\. no memory") as caught:
        ocaml.stan_to_mir(PROGRAM, fast=False)
    assert not isinstance(caught.value, RuntimeError)
