"""Every element of a random nested program is found under its own name, by every accessor."""

import re
from dataclasses import dataclass

import cmdstanpy
import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import otstan

read_files = getattr(cmdstanpy, "from_output_files", cmdstanpy.from_csv)  # new in cmdstanpy 2
DRAWS = 16
# The prior pins each element to its target this tightly, and targets differ by more than 1%.
WIDTH, SLACK = 1e-4, 2e-3
AXES = {"real": 0, "vector": 1, "row_vector": 1, "matrix": 2}
BOUNDS = ["", "<lower=0>", "<upper=1000>", "<lower=0, upper=1000>", "<offset=5, multiplier=2>"]
CONSTRAINED = ["simplex", "ordered", "positive_ordered", "sum_to_zero_vector", "cov_matrix"]


@dataclass(frozen=True)
class Variable:
    outer: tuple[int, ...]
    base: str
    bounds: str
    inner: tuple[int, ...]

    def declare(self, name, *, plain=False):
        base = self.base + self.bounds
        sizes = self.inner[:1] if self.base == "cov_matrix" else self.inner
        if plain:
            base = {"cov_matrix": "matrix"}.get(self.base, "vector")
            base, sizes = self.base if self.base in AXES else base, self.inner
        array = f"array{list(self.outer)} " if self.outer else ""
        return f"{array}{base}{list(sizes) if sizes else ''} {name}"

    def target(self, rng):
        """Distinct values that meet the constraint."""
        shape = self.outer + self.inner
        values = 1.0 + rng.permutation(int(np.prod(shape))).reshape(shape)
        if "ordered" in self.base:
            return np.sort(values)
        if self.base == "simplex":
            return values / values.sum(-1, keepdims=True)
        if self.base == "sum_to_zero_vector":
            return values - values.mean(-1, keepdims=True)
        if self.base == "cov_matrix":
            return values + values.swapaxes(-1, -2) + 4 * values.size * np.eye(shape[-1])
        return values


@st.composite
def variables(draw):
    outer = tuple(draw(st.lists(st.sampled_from([2, 3, 1, 2, 0]), max_size=2)))
    base = draw(st.sampled_from([*AXES, *CONSTRAINED]))
    if base in AXES:
        inner = tuple(draw(st.sampled_from([2, 3, 1])) for _ in range(AXES[base]))
        return Variable(outer, base, draw(st.sampled_from(BOUNDS)), inner)
    size = draw(st.integers(2, 3))
    return Variable(outer, base, "", (size, size) if base == "cov_matrix" else (size,))


def program(declared, targets):
    """Each parameter p is copied to t, and negated into g, element by element."""
    blocks = {"parameters": [], "transformed parameters": [], "model": []}
    blocks["generated quantities"] = generated = []
    for k, (variable, target) in enumerate(zip(declared, targets, strict=True)):
        blocks["parameters"].append(f"{variable.declare(f'p{k}')};")
        blocks["transformed parameters"].append(f"{variable.declare(f't{k}', plain=True)} = p{k};")
        generated.append(f"{variable.declare(f'g{k}', plain=True)};")
        for index, value in np.ndenumerate(target):
            blocks["model"].append(f"{element(f'p{k}', index)} ~ normal({value}, {WIDTH});")
            generated.append(f"{element(f'g{k}', index)} = -{element(f'p{k}', index)};")
    return "\n".join(f"{name} {{ {' '.join(lines)} }}" for name, lines in blocks.items())


def element(name, index):
    return f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name


@seed(1)
@settings(max_examples=20, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(variables(), min_size=1, max_size=3))
def test_every_element_is_under_its_own_name(tmp_path_factory, declared):
    folder, rng = tmp_path_factory.mktemp("names"), np.random.default_rng(1)
    targets = [variable.target(rng) for variable in declared]
    (folder / "model.stan").write_text(program(declared, targets))
    inits = {f"p{k}": target for k, target in enumerate(targets) if target.size}
    fit = otstan.fit(
        folder / "model.stan", seed=1, draws=DRAWS, inits=inits, search=0, progress=False
    )
    fit.to_csv(folder / "draws.csv")
    frame, csv = fit.draws_pd(), pd.read_csv(folder / "draws.csv", comment="#")
    theirs = read_files(folder / "draws.csv")
    posterior = fit.to_arviz()["posterior"] if inits else {}
    assert frame.shape == csv.shape == (DRAWS, 1 + 3 * sum(target.size for target in targets))
    for k, target in enumerate(targets):
        for name, exact in ((f"p{k}", target), (f"t{k}", target), (f"g{k}", -target)):
            values = fit.stan_variable(name)
            assert values.shape == (DRAWS, *exact.shape)
            if exact.size == 0:
                continue
            assert abs(values - exact).max() < SLACK
            assert (posterior[name].values.reshape(values.shape) == values).all()
            assert (theirs.stan_variable(name) == values).all()
            for index, value in np.ndenumerate(exact):
                column = element(name, index)
                header = re.sub(r"[\[,]", ".", column).rstrip("]")
                assert abs(frame[column] - value).max() < SLACK
                assert abs(csv[header] - value).max() < SLACK
