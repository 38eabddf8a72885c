import pytest

import otstan

# A normal mean with a N(0, 1) prior and unit noise, so all that follows has a closed form.
PROGRAM = """
data { int N; vector[N] y; }
parameters { real mu; vector[0] nothing; matrix[2, 3] B; }
model {
  #include "parts/the prior.stan"
  y ~ normal(mu, 1);
  to_vector(B) ~ normal([1, 2, 3, 4, 5, 6]', 0.5);
}
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu, 1);
  int positive = mu > 0;
  array[N] real y_rep = normal_rng(rep_vector(mu, N), 1);
}
"""
DATA = {"N": 8, "y": [0.3, -0.4, 1.2, 0.8, 0.1, 1.5, -0.2, 0.7]}


@pytest.fixture(scope="package")
def fit(tmp_path_factory):
    """A fit whose program and include no longer exist."""
    folder = tmp_path_factory.mktemp("program")
    model, prior = folder / "normal mean.stan", folder / "parts" / "the prior.stan"
    prior.parent.mkdir()
    model.write_text(PROGRAM)
    prior.write_text("mu ~ std_normal();")
    result = otstan.fit(model, DATA, seed=1, progress=False)
    model.unlink()
    prior.unlink()
    return result


@pytest.fixture(scope="package")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "première run.otstan"
    fit.save(path)
    return path
