"""What an expression does beside giving a value: reject, change the target, or draw."""

from __future__ import annotations

from otstan.stan import compiler
from otstan.stan.syntax import Source

# These reject no value, so nothing is lost when their result is not wanted and they never run.
HARMLESS = frozenset(
    """abs append_col append_row block col cols columns_dot_product columns_dot_self cos crossprod
    cumulative_sum diag_matrix diag_post_multiply diag_pre_multiply diagonal dims dot_product
    dot_self exp expm1 fma fmax fmin head inv inv_cloglog inv_logit inv_sqrt inv_square log log10
    log1p_exp log2 log_inv_logit log1m_inv_logit log_sum_exp logit max mean min
    multiply_lower_tri_self_transpose num_elements pi pow prod quad_form_diag rep_array rep_matrix
    rep_row_vector rep_vector row rows rows_dot_product rows_dot_self sd segment sin size softmax
    sqrt square sum tail tanh tcrossprod to_array_1d to_matrix to_row_vector to_vector transpose
    variance""".split()
)


def may_act(source: Source, span: range) -> bool:
    return not source.called(span) <= HARMLESS


def changes_target(source: Source, span: range) -> bool:
    return any(name.endswith(("_lp", "_jacobian")) for name in source.called(span))


def unrepeatable(source: Source, span: range) -> bool:
    """Whether running the span twice differs from running it once."""
    return changes_target(source, span) or any(n.endswith("_rng") for n in source.called(span))


def size_of(expression: str) -> str:
    """An integer, 1, for which the expression must be computed whatever its type, tuples apart."""
    return f"size({{{expression}}})"


def kept(expression: str) -> str:
    """A statement that computes the expression, and which no optimiser removes."""
    return f"{{int otstan_size = {size_of(expression)}; {kept_variable('otstan_size')}}}"


def kept_variable(name: str) -> str:
    return f"if (pi() < 0) reject({name});"


def kept_arguments(source: Source, spans: tuple[range, ...], statement: range) -> str:
    """Statements that do what these arguments of a statement do, and no more."""
    acting = tuple(span for span in spans if may_act(source, span))
    texts = []
    for span, kind in zip(
        acting, compiler.types(source, acting, statement, "print({})"), strict=True
    ):
        text = source.code(span)
        while "tuple" in kind:
            outer, _, kind = kind.partition("tuple(")
            text = f"({text})" if "?" in text else text
            text += "[1]" * (outer.count("[") + outer.count(",")) + ".1"
            members = Source(f"({kind}")
            kind = members.code(next(members.split(members.inside(0))))
        texts.append(kept(text))
    return " ".join(texts)
