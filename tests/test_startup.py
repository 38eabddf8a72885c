"""What the command and the library import, and Ctrl-C while they do."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent
FIT = "fit model.stan --data data.json"


@pytest.fixture
def python(tmp_path):
    (tmp_path / "model.stan").write_text(
        "data { real<lower=0> m; } parameters { real x; } model { x ~ normal(m, 2); }"
    )
    (tmp_path / "data.json").write_text('{"m": 5}')
    (tmp_path / "bad.json").write_text('{"m": -5}')

    def python(*words):
        """The finished process, and the modules that it imported."""
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *words],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            capture_output=True,
            text=True,
            # A test run in the background hands on a SIGINT that is ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        lines = done.stderr.splitlines()
        timed = [line for line in lines if line.startswith("import time:")]
        done.stderr = "\n".join(line for line in lines if line not in timed)
        return done, {line.rpartition("|")[2].strip() for line in timed}

    return python


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{FIT} --draws 0", "--draws must be"),
        (f"{FIT} --nuts adapt_delta=2", "adapt_delta"),
        (f"{FIT} --vars y[1]", "no 'y[1]'"),
        ("compare data.json", "Syntax error"),
        ("fit model.stan --data bad.json", "'m' must be at least 0"),
        ("generate-quantities data.json", "not a saved fit"),
    ],
)
def test_mistakes_do_not_wait_for_torch(python, words, message):
    done, imported = python("-m", "otstan", *words.split())
    assert done.returncode == 2 and message in done.stderr
    assert "otstan.cli" in imported and "torch" not in imported


def test_doctor_imports_torch_only_to_ask_for_a_gpu(python):
    done, imported = python("-m", "otstan", "doctor")
    assert done.returncode == 0 and f"torch {torch.__version__}" in done.stdout
    assert ("torch" in imported) == bool(torch.version.cuda or torch.version.hip)


@pytest.mark.slow
def test_a_fit_imports_only_what_it_uses(python):
    done, imported = python("-c", "import otstan; otstan.fit('model.stan', 'data.json', seed=1)")
    unused = {f"otstan.{name}" for name in ("quantiles", "plots", "comparison", "predictive")}
    assert done.returncode == 0 and "otstan.pipeline" in imported
    assert not imported & {*unused, "pandas", "matplotlib", "arviz", "scipy"}


def test_ctrl_c_inside_an_import_that_would_swallow_it(python):
    script = f"""
import signal, sys
from otstan.cli import main

class Swallowing:
    def find_spec(self, name, *more):
        if name == "torch":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("initialization failed") from None

sys.meta_path.insert(0, Swallowing())
sys.exit(main({FIT.split()}))
"""
    done, _ = python("-c", script)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "otstan: Interrupted.")
