"""What statements mean: definitions written out, and each function in its simplest form."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from dask_outliers.errors import nearest
from dask_outliers.rules import syntax
from dask_outliers.rules.parsing import MAX_DEPTH, Statement, fault
from dask_outliers.rules.syntax import COMPARISONS, Node, RuleFault, apply, value

MAX_SIZE = 10_000  # names, numbers and operators in one rule, with its definitions written out
#: The functions of one record: their parameters, and how many of those must be given.
_FUNCTIONS: dict[str, tuple[tuple[str, ...], int]] = {
    **dict.fromkeys(("abs", "sqrt", "log", "log10", "exp", "floor", "ceiling"), (("x",), 1)),
    **dict.fromkeys(("is.na", "nchar", "toupper", "tolower", "as.Date", "all"), (("x",), 1)),
    **dict.fromkeys(("pmin", "pmax", "xor"), (("x", "y"), 2)),
    "round": (("x", "digits"), 1),
    "ifelse": (("test", "yes", "no"), 3),
    "in_range": (("x", "min", "max", "strict"), 3),
    "grepl": (("pattern", "x"), 2),
    "substr": (("x", "start", "stop"), 3),
}
#: Functions of R and validate that look at a whole column, or at other records.
_ACROSS = """any sum mean median min max sd var cor quantile length nrow ncol names table match
    sapply duplicated unique is_unique all_unique is_complete all_complete exists_any exists_one
    contains_exactly contains_at_least contains_at_most does_not_contain is_linear_sequence
    in_linear_sequence part_whole_relation hierarchy hb do_by sum_by mean_by min_by max_by
    is.numeric is.character is.factor is.integer is.logical""".split()  # noqa: SIM905
_CONDITIONS = (*COMPARISONS, "%in%", "!", "&", "|")


def beyond_records(node: Node) -> str | None:
    """The part of a rule that needs more than one record, if it has any."""
    for part in node.walk():
        if part.operator in ("~", "[", "$"):
            return part.operator
        if part.operator == "call" and part.label in _ACROSS:
            return f"{part.label}()"
    return None


def _arguments(node: Node) -> list[Node]:
    """A call's arguments in the order of its parameters."""
    if node.label not in _FUNCTIONS:
        raise RuleFault(f"there is no function {node.label!r}. {nearest(node.label, _FUNCTIONS)}")
    parameters, needed = _FUNCTIONS[node.label]
    named = {}
    unnamed = []
    for argument in node.operands:
        if (
            argument.operator == "="
            and argument.operands[0].label in parameters[len(parameters) < 2 :]
        ):
            named[argument.operands[0].label] = argument.operands[1]
        else:
            unnamed.append(argument)
    named |= dict(zip((x for x in parameters if x not in named), unnamed, strict=False))
    if len(named) != len(node.operands) or not all(x in named for x in parameters[:needed]):
        raise RuleFault(f"{node.label}() takes {', '.join(parameters)}")
    return [named[parameter] for parameter in parameters if parameter in named]


def _members(node: Node) -> Iterator[Node]:
    """The values of a set such as c(1, 5:9)."""
    ends = [x.label for x in node.operands if x.operator == "value" and isinstance(x.label, float)]
    if node.operator == "value":
        yield node
    elif node.calls("c"):
        yield from itertools.chain.from_iterable(map(_members, node.operands))
    elif node.operator == ":" and len(ends) == 2 and abs(ends[1] - ends[0]) < MAX_SIZE:
        yield from (value(min(ends) + i) for i in range(int(abs(ends[1] - ends[0])) + 1))
    else:
        raise RuleFault(f'%in% takes up to {MAX_SIZE:,} values, such as c("a", "b") or 1:5')


def _call(name: str, arguments: list[Node]) -> Node:
    first, *rest = arguments
    if name in ("all", "as.Date"):  # all records pass if each does, and dates compare as ISO text
        return first
    if name == "xor":
        return apply("&", apply("|", *arguments), apply("!", apply("&", *arguments)))
    if name == "in_range":
        sign = "<" if rest[2:] and rest[2].label else "<="
        return apply("&", apply(sign, rest[0], first), apply(sign, first, rest[1]))
    constants = {"grepl": arguments[:1], "substr": rest, "round": rest}.get(name, [])
    if any(each.operator != "value" for each in constants):
        raise RuleFault(f"{name}() takes a constant for each argument but x")
    return syntax.call(name, *arguments)


def _simplified(node: Node) -> Node:
    if node.operator == "%in%":
        members = tuple(each.label for each in _members(node.operands[1]))
        return Node("%in%", (_simplified(node.operands[0]),), members)
    if node.operator in (":", "function") or node.calls("c"):
        raise RuleFault(f"{syntax.text(node)!r} is no value of a record. A set must follow %in%")
    if node.operator == "call":
        return _call(node.label, [_simplified(each) for each in _arguments(node)])
    operands = [_simplified(each) for each in node.operands]
    if node.operator == "if":
        test, *branches = operands
        sides = zip((apply("!", test), test), branches, strict=False)
        return apply("&", *(apply("|", *side) for side in sides))
    return Node("==" if node.operator == "=" else node.operator, tuple(operands), node.label)


def condition(node: Node) -> Node:
    """A rule without `if`, `=` and the functions that are only short for something.

    "%in%" has its one operand, and its values as its label.
    """
    simple = _simplified(node)
    if not (simple.operator in _CONDITIONS or simple.calls("is.na") or simple.calls("grepl")):
        raise RuleFault("it is neither true nor false. Compare it with something")
    return simple


def _substituted(node: Node, definitions: dict[str, Node]) -> Node:
    whole = node.mapped(lambda x: definitions.get(x.label, x) if x.operator == "column" else x)
    if whole.size > MAX_SIZE or whole.depth > MAX_DEPTH:
        raise RuleFault(
            f"it has more than {MAX_SIZE:,} parts, or is nested more than {MAX_DEPTH} deep. "
            "Split it into several rules"
        )
    return whole


def _versions(node: Node) -> list[Node]:
    """One rule for each member of the groups that it names."""
    groups = list(dict.fromkeys(x for x in node.walk() if x.calls("var_group")))
    if not groups:
        return [node]
    versions: list[Node] = []
    for member in groups[0].operands:
        versions += _versions(node.mapped(lambda x, own=member: own if x == groups[0] else x))  # type: ignore[misc]
        if len(versions) > MAX_SIZE:
            raise RuleFault(f"its groups make more than {MAX_SIZE:,} rules. Use smaller ones")
    return versions


def written_out(statements: Iterable[Statement]) -> Iterator[Statement]:
    """The rules among some statements, each with a name and without definitions or groups."""
    definitions: dict[str, Node] = {}
    count = 0
    for name, node, place in statements:
        defining = node.operator == ":="
        body = node.operands[0] if defining else node
        try:
            whole = _substituted(body, definitions)
            if defining:
                definitions[node.label] = whole
                continue
            versions = _versions(whole)
            for version in versions:
                if not beyond_records(version):
                    condition(version)
        except RuleFault as cause:
            raise fault(place, syntax.text(body), cause) from None
        count += 1
        name = name or f"rule_{count}"
        for number, version in enumerate(versions, 1):
            yield Statement(f"{name}.{number}" if versions[1:] else name, version, place)
