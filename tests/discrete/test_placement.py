from types import SimpleNamespace

import pytest

import otstan
from otstan.result import posterior_of
from tests.fake_cuda import FakeCuda

pytestmark = pytest.mark.slow

LEVELS = "data { int k; } parameters { real x; } model { x ~ normal(k, k); }"
LABELS = "parameters { real a; array[%d] vector[2] z; } model { a ~ normal(0, 1); target += %s; }"
CASES = {
    "no parameter": ("data { int k; } model { target += -k / 50.0; }", {"k": range(60)}, None),
    "nominal": (LEVELS, {"k": otstan.Nominal([1, 2], scale=1)}, None),
    "ordinal": (LEVELS, {"k": otstan.Ordinal([1, 2], scale=1)}, None),
    "linear": (LABELS % (3, "a * z[1, 1]"), None, otstan.Labels("z", form="block")),
    "chain": (LABELS % (3, "a * z[1, 1] * z[2, 1]"), None, "z"),
    "flips": (LABELS % (1, "a * z[1, 1]"), None, "z"),
    "blocks": ("parameters { matrix[3, 2] z; } model { target += prod(z[:, 1]); }", None, "z"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_fit_stays_on_its_device(fit, monkeypatch, case):
    stream = SimpleNamespace(synchronize=lambda: None)
    monkeypatch.setattr("torch.cuda.current_stream", lambda device: stream)
    # Placement does not depend on how long the training is.
    monkeypatch.setattr("otstan.discrete.mixed_training.STEPS", 2)
    for name in ("LINEAR_STEPS", "SCORE_STEPS"):
        monkeypatch.setattr(f"otstan.discrete.mean_field_training.{name}", 2)
    code, discrete, labels = CASES[case]
    with FakeCuda():
        result = fit(code, discrete=discrete, labels=labels, device="cuda", family="affine")
        assert result.map.log_prob(posterior_of(result).sample.points[:5]).is_cuda
        assert result.diagnose().verdict != "unreliable"
