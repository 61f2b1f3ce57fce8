"""A rule as a tree, and that tree as text."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

COMPARISONS = ("<", "<=", "==", "!=", ">=", ">")
RESERVED = {"if", "else", "and", "or", "not", "function", "TRUE", "FALSE", "NA", "Inf"}
NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
#: The operators from the loosest to the tightest, as in R.
_LEVELS = (
    ("if", "function"),
    ("~",),
    ("|",),
    ("&",),
    ("!",),
    (*COMPARISONS, "="),
    ("+",),
    ("*", "/"),
    ("%in%", "%%", "%/%"),
    (":",),
    ("-",),
    ("^",),
)
_LEVEL = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators}


class RuleFault(ValueError):
    """Something is wrong with one rule. Whoever knows the rule's place adds it."""


@dataclass(frozen=True)
class Node:
    """An operator with its operands; or a "column", a "value" or a "call" with its `label`.

    "+", "&" and "|" take any number of operands, and "-" takes one.
    """

    operator: str
    operands: tuple[Node, ...] = ()
    label: Any = None
    depth: int = field(init=False, compare=False, repr=False)
    size: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", 1 + max((x.depth for x in self.operands), default=0))
        object.__setattr__(self, "size", 1 + sum(x.size for x in self.operands))

    def walk(self) -> Iterator[Node]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(x.label for x in self.walk() if x.operator == "column"))

    def calls(self, name: str) -> bool:
        return self.operator == "call" and self.label == name

    def mapped(self, change: Callable[[Node], Node]) -> Node:
        """With `change` applied to every node, from the leaves up."""
        operands = tuple(operand.mapped(change) for operand in self.operands)
        return change(Node(self.operator, operands, self.label))


def column(name: Hashable) -> Node:
    return Node("column", label=name)


def value(constant: float | str | bool) -> Node:
    return Node("value", label=constant)


def call(name: str, *arguments: Node) -> Node:
    return Node("call", arguments, name)


def apply(operator: str, *operands: Node) -> Node:
    if len(operands) == 1 and operator in "+&|":
        return operands[0]
    return Node(operator, operands)


def quoted(name: object) -> str:
    """A name, in back quotes unless it is a plain word."""
    word = str(name)
    if re.fullmatch(NAME, word) and word not in RESERVED:
        return word
    return "`" + word.replace("\\", "\\\\").replace("`", "\\`").replace("\n", "\\n") + "`"


def _constant(constant: Any) -> str:
    if isinstance(constant, str):
        return json.dumps(constant, ensure_ascii=False)
    if isinstance(constant, bool):
        return str(constant).upper()
    if math.isnan(constant):
        return "NA"
    return repr(float(constant)).removesuffix(".0").replace("inf", "Inf")


def _within(node: Node, level: int) -> str:
    """The text of an operand, in brackets if it binds more loosely than `level`."""
    negative = node.operator == "value" and _constant(node.label).startswith("-")
    own = _LEVEL.get("-" if negative else node.operator, len(_LEVELS))
    return f"({text(node)})" if own < level else text(node)


def _sum(node: Node) -> str:
    level = _LEVEL["+"] + 1
    words = [_within(node.operands[0], level)]
    for term in node.operands[1:]:
        sign, term = ("-", term.operands[0]) if term.operator == "-" else ("+", term)
        words += [sign, _within(term, level)]
    return " ".join(words)


def text(node: Node) -> str:
    """One line that parses to the same rule."""
    operands = node.operands
    level = _LEVEL.get(node.operator, 0)
    match node.operator:
        case "column":
            return quoted(node.label)
        case "value":
            return _constant(node.label)
        case "call":
            return f"{node.label}({', '.join(map(text, operands))})"
        case "[":
            return f"{_within(operands[0], len(_LEVELS))}[{', '.join(map(text, operands[1:]))}]"
        case "$":
            return f"{_within(operands[0], len(_LEVELS))}${text(operands[1])}"
        case "function":
            return f"function({', '.join(map(text, operands[:-1]))}) {text(operands[-1])}"
        case "if":
            branches = " else ".join(_within(branch, level + 1) for branch in operands[1:])
            return f"if ({text(operands[0])}) {branches}"
        case "!" | "-":
            return node.operator + _within(operands[0], _LEVEL["^"])
        case "+":
            return _sum(node)
    first = _within(operands[0], level + (node.operator not in ("*", "/")))
    return f" {node.operator} ".join([first, *(_within(x, level + 1) for x in operands[1:])])
