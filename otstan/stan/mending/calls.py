"""Calls that go wrong when Stan's compiler inlines them."""

from __future__ import annotations

from otstan.stan.edits import apply, prepend
from otstan.stan.effects import unrepeatable
from otstan.stan.syntax import Source


def without_unsafe_inlining(source: Source) -> str:
    """Overload some functions. The compiler inlines none that is overloaded, nor a call that comes
    before the end of its function's definition.

    An inlined function computes an argument at each use, so a draw would be made several times. And
    in a branch on a parameter, its container is empty if it comes from a function not inlined.
    """
    names = [function.name for function in source.functions if function.body.children]
    ends = {function.name: function.span.stop for function in source.functions}
    calls = [call for call in source.calls if call.name in ends]
    marked = {c.name for c in calls if any(unrepeatable(source, span) for span in c.arguments)}
    apart = {name for name in names if names.count(name) > 1}
    apart |= {call.name for call in calls if call.index < ends[call.name]}
    feeds: dict[str, set[str]] = {}
    for name, result, _, body in source.functions:
        if source.code(result) not in ("void", "int", "real"):
            spans = [s.head for s in body.walk() if source.words[s.span.start] == "return"]
            spans += [span for call in calls if call.name == name for span in call.arguments]
            feeds.setdefault(name, set()).update(*map(source.called, spans))
    while new := {name for name, fed in feeds.items() if fed & (apart | marked)} - marked:
        marked |= new
    overloads = " ".join(map(_overload, sorted(marked)))
    return apply(source, [prepend(source, "functions", overloads)] if marked else [])


def _overload(name: str) -> str:
    """On a type that no program uses. A density's first argument must be real."""
    base = "int" if name.endswith("_lpmf") else "real"
    return f"real {name}(array[,,,,,,] {base} otstan) {{ return 0; }}"
