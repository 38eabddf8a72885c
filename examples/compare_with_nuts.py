"""Does otstan agree with NUTS on my model, and what does each cost?"""

from pathlib import Path

import otstan

ROOT = Path(__file__).resolve().parent.parent
comparison = otstan.compare(
    ROOT / "stan_models/logistic_regression.stan", ROOT / "examples/data/demo.json", seed=1
)
print(comparison)

Path("out").mkdir(exist_ok=True)
comparison.plot(path="out/comparison.png")
print("The plot is in out/comparison.png.")
