"""Simulated data for three programs in stan_models/, at any number of parameters."""

import numpy as np

FEWEST_PARAMETERS = 50
PREDICTORS, ROWS_PER_GROUP = 4, 8
# A test has one item for about this many parameters, and each person answers some of them.
PARAMETERS_PER_ITEM, FEWEST_ITEMS, ANSWERS_PER_PERSON = 50, 10, 20


def hierarchical_regression(parameters: int, rng: np.random.Generator) -> dict:
    # Groups add parameters two at a time, so one more predictor makes up an odd count.
    predictors = PREDICTORS + parameters % 2
    groups = (parameters - predictors - 4) // 2
    group = np.repeat(np.arange(groups), ROWS_PER_GROUP)
    x = rng.normal(size=(len(group), predictors))
    intercept, slope = rng.normal(1, 0.7, groups), rng.normal(0, 0.4, groups)
    mean = intercept[group] + slope[group] * x[:, 0] + x @ rng.normal(size=predictors)
    y = rng.normal(mean, 1)
    return {"N": len(y), "J": groups, "K": predictors, "group": group + 1, "X": x, "y": y}


def item_response(parameters: int, rng: np.random.Generator) -> dict:
    items = max(FEWEST_ITEMS, parameters // PARAMETERS_PER_ITEM)
    people = parameters - 2 * items - 2
    answers = min(items, ANSWERS_PER_PERSON)
    item = np.concatenate([rng.permutation(items)[:answers] for _ in range(people)])
    person = np.repeat(np.arange(people), answers)
    difficulty, discrimination = rng.normal(size=items), rng.lognormal(0, 0.3, items)
    logits = discrimination[item] * (rng.normal(size=people)[person] - difficulty[item])
    y = (rng.logistic(size=len(item)) < logits).astype(int)
    return {"N": len(y), "I": items, "J": people, "item": item + 1, "person": person + 1, "y": y}


def stochastic_volatility(parameters: int, rng: np.random.Generator) -> dict:
    mu, phi, sigma = -1.0, 0.95, 0.25
    h = sigma * rng.normal(size=parameters - 3)
    h[0] /= np.sqrt(1 - phi**2)
    for t in range(1, len(h)):
        h[t] += phi * h[t - 1]
    return {"T": len(h), "y": rng.normal(0, np.exp((mu + h) / 2))}


SIMULATORS = {
    simulator.__name__: simulator
    for simulator in (hierarchical_regression, item_response, stochastic_volatility)
}


def simulate(name: str, parameters: int, seed: int) -> dict:
    """Data that give stan_models/NAME.stan exactly this many unconstrained parameters."""
    if name not in SIMULATORS:
        raise ValueError(f"name must be one of {', '.join(SIMULATORS)}, but is {name!r}.")
    if parameters < FEWEST_PARAMETERS:
        raise ValueError(f"parameters must be at least {FEWEST_PARAMETERS}, but is {parameters}.")
    return SIMULATORS[name](parameters, np.random.default_rng(seed))
