"""Jacobian adjustments and stochastic matrices, which stanli lacks."""

from __future__ import annotations

from otstan.stan import columns, compiler
from otstan.stan.edits import Edit, apply, before, prepend, replace
from otstan.stan.effects import kept_variable
from otstan.stan.syntax import Declaration, Source

_STOCHASTIC = ("row_stochastic_matrix", "column_stochastic_matrix")


def without_jacobian_increments(source: Source) -> str:
    """A lower bound's transform adds its argument to the Jacobian. Its gradient is NaN once the
    exponential overflows, so the whole part, which has no gradient, goes in alone."""
    added = (
        "real otstan_whole = lower_bound_jacobian(floor(otstan_x), 0);"
        " real otstan_rest = lower_bound_jacobian(otstan_x - floor(otstan_x), 0);"
        f" {kept_variable('otstan_whole, otstan_rest')}"
    )
    edits = []
    for span, head, _ in source.statements:
        if source.words[head.start : head.start + 3] == ["jacobian", "+", "="]:
            (kind,) = compiler.types(source, (head[3:],), head[3:])
            total = "{}" if kind in ("int", "real") else "sum(to_array_1d({}))"
            value = total.format(source.code(head[3:]))
            edits.append(replace(source, span, f"{{real otstan_x = {value}; {added}}}"))
    return apply(source, edits)


def without_stochastic_matrices(source: Source) -> str:
    """A parameter becomes an array of simplexes. Any other is a plain matrix with a check."""
    edits: list[Edit] = []
    stacked: list[str] = []
    checks: dict[str, list[str]] = {}
    for block in source.blocks:
        body = source.body(block)
        for span, head, _ in body.children if body else ():
            declared = source.declared(head)
            if not declared or declared[0].base not in _STOCHASTIC:
                continue
            if block == "parameters":
                edits.append(replace(source, span, " ".join(map(_simplexes, declared))))
                stacked += map(_stacked, declared)
            else:
                names = source.assignments(head)[0].target.start
                edits.append(
                    replace(source, range(head.start, names), f"{declared[0].local_type} ")
                )
                checks.setdefault(block, []).extend(map(_check, declared))
    if stacked:
        edits.append(prepend(source, "transformed parameters", " ".join(stacked)))
    for block, statements in checks.items():
        if block == "data":
            edits.append(prepend(source, "transformed data", " ".join(statements)))
        else:
            edits.append(before(source, source.blocks[block].stop, " ".join(statements)))
    return apply(source, edits)


def _by_rows(declaration: Declaration) -> bool:
    return declaration.base.startswith("row")


def _simplexes(declaration: Declaration) -> str:
    *outer, rows, cols = declaration.sizes
    count, size = (rows, cols) if _by_rows(declaration) else (cols, rows)
    name = columns.stand_in(declaration.name, transposed=not _by_rows(declaration))
    return f"array[{', '.join([*outer, count])}] simplex[{size}] {name};"


def _each_simplex(declaration: Declaration) -> tuple[str, str, str]:
    """Loops over the simplexes, their indices, and the vector that they reach."""
    *outer, rows, cols = declaration.sizes
    sizes = [*outer, rows if _by_rows(declaration) else cols]
    indices = [f"otstan_{k}" for k in range(len(sizes))]
    loops = " ".join(f"for ({k} in 1:{size})" for k, size in zip(indices, sizes, strict=True))
    place = indices if _by_rows(declaration) else [*indices[:-1], ":", indices[-1]]
    return loops, ", ".join(indices), f"{declaration.name}[{', '.join(place)}]"


def _stacked(declaration: Declaration) -> str:
    loops, indices, place = _each_simplex(declaration)
    name = columns.stand_in(declaration.name, transposed=not _by_rows(declaration))
    turned = "'" * _by_rows(declaration)
    filled = f"{loops} {place} = {name}[{indices}]{turned};"
    return f"{declaration.local_type} {declaration.name}; {filled}"


def _check(declaration: Declaration) -> str:
    loops, _, place = _each_simplex(declaration)
    # 1e-8 is Stan's own tolerance.
    holds = f"min({place}) >= 0 && abs(sum({place}) - 1) <= 1e-8"
    return f' {loops} if (!({holds})) reject("{declaration.name} is not a stochastic matrix"); '
