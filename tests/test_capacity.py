"""The memory that wide results take, and what is said of a request that it cannot hold."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

import otstan
from otstan import capacity

ROOT = Path(__file__).resolve().parent.parent
WIDE = """
data { int W; } parameters { real x; } model { DENSITY }
generated quantities { array[W] real y = normal_rng(rep_vector(x, W), 1); }
"""
DENSITIES = {
    "map": "x ~ std_normal();",
    "importance": "target += 4 * x - exp(x);",
    "mcmc": "x ~ std_normal();",
}
PEAK = """
import sys, otstan, otstan.sampling.sampler
from benchmarks.memory import peak_megabytes, reset_peak

path, method = sys.argv[1:]
if method == "importance":
    otstan.sampling.sampler.Audit.suffices_for = lambda *_, **__: False
if method == "mcmc":
    otstan.sampling.sampler.Attempt.cheaply = lambda self: None
otstan.fit(path, {"W": 2}, seed=1, draws=100).summary()
before = reset_peak()
fit = otstan.fit(path, {"W": 3000}, seed=1)
fit.summary()
assert fit.diagnose().method == method
print((peak_megabytes() - before) / (8 * 4000 * 3000 / 2**20))
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports its memory")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("wide") / "wide.stan"
    path.write_text(WIDE.replace("DENSITY", DENSITIES["map"]))
    return otstan.fit(path, {"W": 1500}, seed=1)


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("method", DENSITIES)
def test_a_wide_fit_and_its_summary_peak_near_the_size_of_the_result(method, tmp_path):
    path = tmp_path / "wide.stan"
    path.write_text(WIDE.replace("DENSITY", DENSITIES[method]))
    command = [sys.executable, "-c", PEAK, path, method]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert 0.9 < float(done.stdout) < 1.5


def test_a_summary_copies_little_and_is_right_across_its_blocks(fit):
    fit.summary("x")
    tracemalloc.start()
    try:
        table = fit.summary("y")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.3 * fit.y.nbytes
    assert np.allclose(table["mean"], fit.y.mean(0)) and np.allclose(table.q50, np.median(fit.y, 0))


def test_what_cannot_fit_is_refused_before_any_work(fit, monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes", lambda: 1e7)
    for request in (fit.sample, fit.generate_quantities):
        with pytest.raises(otstan.OtstanError, match=r"0.048 GB.*0.01 GB.*sample_chunks"):
            request()
    assert sum(map(len, fit.sample_chunks(1000, chunk=500, seed=1))) == 1000


@pytest.mark.parametrize("allocate", [torch.empty, np.empty])
def test_a_failed_allocation_is_explained(allocate):
    # No machine has an address space of this size.
    target = otstan.Target(lambda x: -x.square().sum(1), dim=1)
    fit = otstan.fit(target, seed=1)
    fit._record.density.outputs = lambda *arguments: allocate(2**58)
    with pytest.raises(otstan.OtstanError, match="memory ran out.*sample_chunks"):
        fit.sample(seed=1)
    fit._record.density.outputs = lambda *arguments: torch.zeros(2) @ torch.zeros(3)
    with pytest.raises(RuntimeError, match="size"):
        fit.sample(seed=1)


@on_linux
def test_free_memory_falls_within_what_the_machine_has():
    sizes = capacity._sizes("/proc/meminfo")
    assert 2**20 < capacity.free_bytes() <= sizes["MemTotal"] + sizes["SwapTotal"]
