"""The tutorial runs, and what it says of its results is true."""

import re
from pathlib import Path

import numpy as np
import pytest

PAGE = Path(__file__).resolve().parent.parent / "docs" / "tutorial.md"


@pytest.mark.filterwarnings("error::otstan.OtstanWarning")
def test_tutorial(tmp_path, monkeypatch):
    pytest.importorskip("arviz")
    monkeypatch.chdir(tmp_path)
    found = {}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8")):
        exec(block, found)

    estimates, truth = found["estimates"], [0.5, 0.8, 0.4]
    assert (estimates["q2.5"] < truth).all() and (estimates["q97.5"] > truth).all()
    assert 0.35 < found["share"] < 0.65
    assert found["gain"] > 5 * found["gain_se"] and found["log_bayes_factor"] > 20

    fit, new = found["fit"], found["new"].summary("y_new")
    centres = fit.mean_level[:, None] + np.outer(fit.effect, [-1, 1])
    sd = np.sqrt(centres.var(0) + np.mean(fit.farm_sd**2 + fit.plot_sd**2))
    assert (abs(new["mean"] - centres.mean(0)) < 4 * new.mcse).all()
    assert (abs(new.sd / sd - 1) < 5 / (2 * new.ess) ** 0.5).all()
