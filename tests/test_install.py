"""The wheel holds the whole package, and its command fits a model outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import otstan

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parent.parent


def test_the_wheel_runs_a_model(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "otstan", source / "otstan")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, cwd=tmp_path)
    (wheel,) = tmp_path.glob(f"otstan-{otstan.__version__}-*.whl")
    # The dependencies are this environment's, since torch alone would take minutes to install.
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-compile"]
    subprocess.run([*install, "--target", site, wheel], check=True, cwd=tmp_path)
    modules = [{f.relative_to(top) for f in top.glob("otstan/**/*.py")} for top in (site, source)]
    assert modules[0] == modules[1]

    (tmp_path / "model.stan").write_text("parameters { real x; } model { x ~ normal(3, 1); }")
    done = subprocess.run(
        [site / "bin" / "otstan", "fit", "model.stan", "--seed", "1", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert abs(json.loads(done.stdout)["summary"]["x"]["mean"] - 3) < 4 / 4000**0.5
