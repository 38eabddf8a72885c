"""How do I fit once, and draw more later?"""

import tempfile
from pathlib import Path

import otstan

ROOT = Path(__file__).resolve().parent.parent
fit = otstan.fit(
    ROOT / "stan_models/logistic_regression.stan", ROOT / "examples/data/demo.json", seed=1
)

with tempfile.TemporaryDirectory() as folder:
    fit.save(Path(folder) / "run.otstan")
    # The file holds the program and the data, so this works on another machine too.
    later = otstan.load(Path(folder) / "run.otstan")

print(later.sample(20_000, seed=2))
