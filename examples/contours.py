"""What do quantiles look like in two dimensions, when the posterior is not convex?"""

from pathlib import Path

import matplotlib.pyplot as plt

import otstan

ROOT = Path(__file__).resolve().parent.parent
Path("out").mkdir(exist_ok=True)
for name in ("two_balls", "banana"):
    ax = otstan.fit(ROOT / f"stan_models/{name}.stan", seed=1).plot("contours")
    ax.figure.set_size_inches(7, 3.8)
    plt.savefig(f"out/{name}.png", dpi=90)
    print(f"The plot is in out/{name}.png.")
