import io
import itertools
import re

import pytest
import torch

from otstan import Target, job
from otstan.options import Options
from otstan.targets.torch_target import TorchDensity


class Terminal(io.StringIO):
    def isatty(self):
        return True


def written(monkeypatch, stream, *, progress=True):
    """Standard error after 1,000 batches, each of which takes a second on the job's clock."""
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(job, "monotonic", itertools.count().__next__)
    monkeypatch.setattr(job, "PROGRESS_DELAY", 0)
    density = TorchDensity(Target(lambda x: x.sum(1), 1))
    with job.running(density, Options(seed=1), progress=progress) as run, run.stage("training"):
        for _ in range(1000):
            density(torch.zeros(2, 1))
    return stream.getvalue()


def test_a_log_gets_a_line_each_time_that_the_wait_doubles(monkeypatch):
    text = written(monkeypatch, io.StringIO())
    assert "\r" not in text and text.startswith("otstan: training, 20 evaluations [00:10]\n")
    assert re.findall(r"([\d,]+) eval", text) == [f"{20 * 2**k:,}" for k in range(7)]


def test_a_terminal_gets_one_line_that_is_redrawn(monkeypatch):
    text = written(monkeypatch, Terminal())
    assert "\rotstan" in text and "\n" not in text


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_progress_can_be_turned_off(monkeypatch, stream):
    assert written(monkeypatch, stream(), progress=False) == ""
