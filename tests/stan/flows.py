"""Random statements that overwrite constants in loops and branches, in Stan and in Python."""

import random

import numpy as np

# A type, its number of indices, and a whole value.
KINDS = [
    ("real", 0, "{c}"),
    ("int", 0, "{c}"),
    ("vector[{n}]", 1, "rep_vector({c}, {n})"),
    ("array[{n}] real", 1, "rep_array({c}.0, {n})"),
    ("array[{n}] int", 1, "rep_array({c}, {n})"),
    ("matrix[{n}, {n}]", 2, "rep_matrix({c}, {n}, {n})"),
    ("array[{n}, {n}] int", 2, "rep_array({c}, {n}, {n})"),
    ("array[{n}] vector[{n}]", 2, "rep_array(rep_vector({c}, {n}), {n})"),
]
FUNCTIONS = "real folded(real v) { if (v > 0) return v; return -v; }"
DEEPEST = 3


class Flow:
    """They read the real `x` and add to the real `r`. Integers stay between 1 and 3."""

    def __init__(self, seed, size=3):
        self.random, self.size, self.stan, self.python = random.Random(seed), size, [], []
        self.kinds = {name: self.pick(*KINDS) for name in self.pick("p", "pq", "pqs")}
        for name, (kind, rank, _) in self.kinds.items():
            self.say(f"{kind.format(n=size)} {name};", f"{name} = np.zeros({(size + 1,) * rank})")
            self.fill(name, 0)
        self.block([], 0)
        for name in self.kinds:
            self.accumulate(self.element(name, []), 0)

    def __str__(self):
        return " ".join(self.stan)

    def __call__(self, x):
        scope = {"np": np, "x": x, "r": 0.0, "folded": abs, "w": [0, 0.1, 0.7, 1.9]}
        exec("\n".join(self.python), scope)
        return float(scope["r"])

    def pick(self, *options):
        return self.random.choice(options)

    def say(self, stan, python, depth=0):
        self.stan.append(stan.replace("[()]", ""))
        self.python.append(" " * depth + python)

    def element(self, name, counters):
        indices = [self.pick(*counters, *counters, *"123") for _ in range(self.kinds[name][1])]
        return f"{name}[{', '.join(indices) or '()'}]"

    def fill(self, name, depth):
        (_, rank, whole), value = self.kinds[name], self.pick(1, 2, 3)
        stan = f"{name} = {whole.format(c=value, n=self.size)};"
        if rank == 1 and self.pick(0, 1):
            stan = f"for (k in 1:{self.size}) {name}[k] = {value};"
        self.say(stan, f"{name}[...] = {value}", depth)

    def accumulate(self, value, depth, python=None):
        self.say(f"r = 0.9 * r + {value};", f"r = 0.9 * r + {python or value}", depth)

    def condition(self, counters):
        element = self.element(self.pick(*self.kinds), counters)
        late = f"x > {self.pick(*counters, '1')} * {self.pick(-0.4, 0.3, 0.6)}"
        return self.pick(late, late, f"x + 2 > {element}", f"{element} > 1.5", f"{element} > 2.5")

    def block(self, counters, depth):
        for _ in range(self.pick(2, 3, 4) if depth < 2 else self.pick(1, 2)):
            form = self.pick("for", "for", "if", "if", *[None] * 2 * (depth + (depth > 0)))
            if form == "for" and len(counters) < 2 and depth < DEEPEST:
                self.loop(counters, depth)
            elif form and depth < DEEPEST:
                test = self.condition(counters)
                self.say(f"if ({test}) {{", f"if {test}:", depth)
                self.block(counters, depth + 1)
                self.stan.append("}")
            else:
                self.statement(counters, depth)

    def loop(self, counters, depth):
        name, last = "ij"[len(counters)], 3 if counters else self.size
        counted = f"int n{name} = 0; for (k in 1:{last}) n{name} += 1; for ({name} in 1:n{name})"
        heads = [f"for ({name} in 1:{last}) {{"] * 2
        heads += [f"{{ {counted} {{", f"{{ int {name} = 0; while ({name} < {last}) {{ {name} += 1;"]
        head = self.pick(*heads)
        self.say(head, f"for {name} in range(1, {last + 1}):", depth)
        self.block([*counters, name], depth + 1)
        self.stan.append("}" * head.count("{"))

    def statement(self, counters, depth):
        name = self.pick(*self.kinds)
        element, test = self.element(name, counters), self.condition(counters)
        integer = self.kinds[name][0].endswith("int")
        form = self.pick(*["set"] * 4, "read", "read", "fill", "choose", "call", "while", "leave")
        if form == "set":
            value = self.pick(*"123", *[] if integer else ["x + 2", f"{element} + 0.25"])
            self.say(f"{element} = {value};", f"{element} = {value}", depth)
        elif form == "fill":
            self.fill(name, depth)
        elif form == "choose":
            self.accumulate(f"({test} ? x : 2.0)", depth, f"(x if {test} else 2.0)")
        elif form == "call":
            self.accumulate(f"folded({self.pick('x', element)} - 1.2)", depth)
        elif form == "while":
            test = f"{element} < {self.pick('x + 0.7', '2.2')}"
            self.say(f"while ({test}) {element} += 1;", f"while {test}: {element} += 1", depth)
        elif form == "leave" and counters:
            word = self.pick("break", "continue")
            self.say(f"if ({test}) {word};", f"if {test}: {word}", depth)
        elif integer:
            self.accumulate(f"[0.1, 0.7, 1.9][{element}]", depth, f"w[int({element})]")
        else:
            self.accumulate(element, depth)
