"""Write the saved fits that later versions of otstan must still open.

Run it for each new format version or kind of fit: `python tests/io/make_fixtures.py`. It writes
only the missing files, because those of a released version must stay as they are.
"""

import json
import tempfile
from pathlib import Path

import torch

import otstan
from otstan.io.archive import VERSION
from otstan.result import posterior_of

FIXTURES = Path(__file__).parent / "fixtures"
DRAWS = 64
SKEWED = "parameters { real<lower=0> x; } model { x ~ gamma(3, 2); }"
# Each has a program, options, and the exact mean and sd of `x`.
FITS = {
    "affine": (
        "data { real m; } parameters { real x; } model { x ~ normal(m, 2); }",
        {"data": {"m": 3}, "family": "affine"},
        (3, 2),
    ),
    "convex": (SKEWED, {"family": otstan.Convex(units=4)}, (1.5, 3**0.5 / 2)),
    "modes": (
        """parameters { real x; }
        model { target += log_mix(0.7, normal_lpdf(x | -4, 1), normal_lpdf(x | 4, 1)); }""",
        {},
        (-1.6, (1 + 64 * 0.21) ** 0.5),
    ),
    # No Gaussian gives sound weights for a funnel, so an affine map must fall back on MCMC.
    "mcmc": (
        """parameters { real x; vector[6] z; }
        model { x ~ std_normal(); z ~ normal(0, exp(x * 0.75)); }""",
        {"family": "affine"},
        (0, 1),
    ),
    # In version 1's file, the chains move in the coordinates of a `Noncentring`.
    "hierarchy": (
        "parameters { real<lower=-4, upper=0> x; vector[8] z; } model { z ~ normal(0, exp(x)); }",
        {"family": "affine", "max_evaluations": 10**6},
        (-2, 4 / 12**0.5),
    ),
    "conditional": (
        """parameters { real x; array[6] real<lower=0> rate; }
        model { x ~ normal(1, 0.5); rate ~ gamma(2, exp(x)); }""",
        {},
        (1, 0.5),
    ),
    # One factor's effects lean on the other's.
    "crossed": (
        """parameters { real x; real s; real t; vector[4] a; vector[12] b; }
        model {
          [x, s, t] ~ normal(-1, 0.5);
          a ~ normal(0, exp(s));
          b ~ normal(0, exp(t));
          for (j in 1:12) 0 ~ normal(a + b[j], 1);
        }""",
        {},
        (-1, 0.5),
    ),
    # The second mode has anchors of its own.
    "conditional_modes": (
        """parameters { real x; real s; vector[6] z; }
        model {
          target += log_mix(0.7, normal_lpdf(x | -6, 1), normal_lpdf(x | 6, 1));
          s ~ normal(-1, 0.5);
          z ~ normal(abs(x), exp(s));
        }""",
        {},
        (-2.4, (1 + 144 * 0.21) ** 0.5),
    ),
    "conditional_mcmc": (
        "parameters { real<lower=-4, upper=0> x; vector[8] z; } model { z ~ normal(0, exp(x)); }",
        {"family": "affine"},
        (-2, 4 / 12**0.5),
    ),
    "levels": (
        "data { int k; } parameters { real x; } model { x ~ normal(k, 1); target += log(k); }",
        {"discrete": {"k": [1, 3]}},
        (2.5, 1.75**0.5),
    ),
    "labels": (
        """parameters { real x; array[2] vector[2] z; }
        model {
          x ~ std_normal();
          for (i in 1:2) target += z[i, 1] * log_inv_logit(x) + z[i, 2] * log1m_inv_logit(x);
        }""",
        {"labels": "z"},
        (0, 1),
    ),
    # Three labels that all interact cannot be summed out.
    "gibbs": (
        """parameters { real x; array[3] vector[2] z; }
        model { x ~ normal(2, 1); target += -square(z[1, 1] + z[2, 1] + z[3, 1] - 1) / 4; }""",
        {"labels": "z"},
        (2, 1),
    ),
    "rugged": (
        "parameters { real x; } model { x ~ normal(0, 6); target += 6 * cos(2 * pi() * x); }",
        {},
        (0, 6),
    ),
    "unreliable": ("parameters { real x; real y; } model { x ~ std_normal(); }", {}, (0, 1)),
}


def observed(fit):
    """What a later version must give again."""
    dim = fit.map.dim
    reference = torch.linspace(-2, 2, 3 * dim, dtype=torch.float64).view(3, dim)
    return {
        "verdict": fit.diagnose().verdict,
        "method": fit.diagnose().method,
        "evaluations": fit.evaluations,
        "columns": list(fit.column_names),
        "means": fit.draws_pd().mean().tolist(),
        "first": fit.draws_pd().iloc[0].tolist(),
        "images": fit.map.forward(reference).flatten().tolist(),
    }


def main():
    folder = FIXTURES / f"version{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    record = folder / "expected.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (program, options, (mean, sd)) in FITS.items():
            if name in expected:
                continue
            model = Path(scratch) / f"{name}.stan"
            model.write_text(program)
            fit = otstan.fit(model, draws=DRAWS, seed=1, progress=False, **options)
            diagnosis = fit.diagnose()
            assert (diagnosis.verdict == "unreliable") == (name == "unreliable"), name
            assert name != "mcmc" or diagnosis.method == "mcmc", "This program needs no MCMC."
            assert name != "hierarchy" or posterior_of(fit).sampler.kernel.changes, (
                "Nothing was non-centred."
            )
            assert name != "crossed" or fit.map.local.grouping.leaning, "Nothing leans."
            assert name != "conditional_modes" or len(fit.map.local.anchors) == 6, "No step."
            fit.save(folder / f"{name}.otstan")
            expected[name] = {"mean": mean, "sd": sd, "observed": observed(fit)}
            print(name, diagnosis.verdict, diagnosis.method)
            record.write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
