"""From text to statements. The grammar is that of R's expressions, and nothing is ever run."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from dask_outliers.errors import DataError
from dask_outliers.rules import syntax
from dask_outliers.rules.syntax import Node, RuleFault, apply

MAX_DEPTH = 50  # of a rule's tree; far beyond what people write, and far within Python's stack

_GRAMMAR = rf"""
?start: expression | (NAME | QUOTED) ":=" expression -> definition
?expression: formula
    | "if" "(" expression ")" expression ("else" expression)? -> conditional
    | "function" "(" _arguments? ")" expression -> function
?formula: either | either "~" either
?either: both (("|" | "||" | "or") both)*
?both: negation (("&" | "&&" | "and") negation)*
?negation: comparison | ("!" | "not") negation -> opposite
?comparison: sum (COMPARISON sum)*
?sum: product ((PLUS | MINUS) product)*
?product: special | product TIMES special -> binary
?special: range | special SPECIAL range -> binary
?range: signed | signed ":" signed
?signed: power | MINUS signed -> minus | PLUS signed -> plus
?power: indexed | indexed "^" signed
?indexed: atom | indexed "[" _arguments "]" -> index | indexed "$" NAME -> member
?atom: NUMBER -> number | STRING -> string | (NAME | QUOTED) -> name
    | NAME "(" _arguments? ")" -> call
    | "(" expression ")"
    | "{{" ";"* (expression ";"+)* expression? "}}" -> both
_arguments: expression ("," expression)*
COMPARISON: "<=" | ">=" | "==" | "!=" | "^=" | "<" | ">" | "="
PLUS: "+"
MINUS: "-"
TIMES: "*" | "/"
SPECIAL: "%in%" | "%vin%" | "%%" | "%/%"
NAME: /{syntax.NAME}/
NUMBER: /(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?L?/
STRING: /"(\\.|[^"\\])*"|'(\\.|[^'\\])*'/
QUOTED: /`(\\.|[^`\\])+`/
%ignore /\s+/
"""
#: Enough of the words to see where a statement ends.
_WORDS = re.compile(
    r"""\#[^\n]*|/\*[\s\S]*?\*/|(?P<word>"(\\.|[^"\\\n])*"|'(\\.|[^'\\\n])*'|`(\\.|[^`\\\n])+`"""
    r"|[\w.]+|\n|\S)"
)
#: The signs that a word processor writes.
_TYPESET = {
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{NOT EQUAL TO}": "!=",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
}
_OPEN_ENDED = {*"+-*/^<>=!&|%,~:$", "else", "and", "or", "not"}
_CONTINUING = {*"+*/^<>=&|%", "else", "and", "or"}
_LABEL = re.compile(r"\s*(`(?:\\.|[^`\\])+`|[\w.][\w. -]*?)\s*:(?![=:])")
#: Banff's words before an edit, in English and French, and whether they say what must not hold.
MODIFIERS = {"pass": False, "accepte": False, "fail": True, "rejet": True}
_CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "NA": math.nan, "Inf": math.inf}
_SPELLINGS = {"^=": "!=", "%vin%": "%in%"}
_OPERATORS = {
    "conditional": "if",
    "function": "function",
    "formula": "~",
    "either": "|",
    "both": "&",
    "opposite": "!",
    "range": ":",
    "power": "^",
    "index": "[",
}


class Statement(NamedTuple):
    """A rule, or a definition (":="). `place` says where it stands, for messages."""

    name: str | None
    node: Node
    place: str


def _unquoted(word: str) -> str:
    def plain(escape: re.Match[str]) -> str:
        own = escape[1]
        if len(own) > 1:
            return chr(int(own[1:], 16))
        return {"n": "\n", "t": "\t", "r": "\r"}.get(own, own if own in "\\\"'`" else escape[0])

    return re.sub(r"\\(u[0-9a-fA-F]{4}|.)", plain, word[1:-1])


def _minus(operand: Node) -> Node:
    if operand.operator == "value" and isinstance(operand.label, float):
        return syntax.value(-operand.label)
    return apply("-", operand)


def _node(production: str, parts: list[Any]) -> Node:
    first = parts[0] if parts else None
    match production:
        case "number":
            return syntax.value(float(str(first).removesuffix("L")))
        case "string":
            return syntax.value(_unquoted(str(first)))
        case "name" if first in _CONSTANTS:
            return syntax.value(_CONSTANTS[str(first)])
        case "name":
            return syntax.column(_unquoted(str(first)) if parts[0][0] == "`" else str(first))
        case "call":
            return syntax.call(str(first), *parts[1:])
        case "definition":
            return Node(":=", (parts[1],), _node("name", parts[:1]).label)
        case "member":
            return apply("$", parts[0], syntax.column(str(parts[1])))
        case "minus":
            return _minus(parts[1])
        case "plus":
            return parts[1]
        case "sum":
            pairs = zip(parts[1::2], parts[2::2], strict=True)
            return apply("+", parts[0], *(apply("-", x) if s == "-" else x for s, x in pairs))
        case "binary" | "comparison":  # a < b < c is a < b & b < c
            links = zip(parts[:-1:2], parts[1::2], parts[2::2], strict=True)
            return apply("&", *(apply(_SPELLINGS.get(s, str(s)), a, b) for a, s, b in links))
    if not parts:
        raise RuleFault("it has empty braces")
    return apply(_OPERATORS[production], *parts)


@functools.cache
def _parser() -> Any:
    import lark  # only files with rules need it

    return lark.Lark(_GRAMMAR, parser="lalr", lexer="basic", maybe_placeholders=False)


def _built(tree: Any, depth: int = 0) -> Any:
    if isinstance(tree, str):
        return tree
    if depth > MAX_DEPTH:
        raise RuleFault(f"it is nested more than {MAX_DEPTH} deep. Split it into several rules")
    return _node(tree.data, [_built(child, depth + 1) for child in tree.children])


def parse(text: str) -> Node:
    """One statement, without its name."""
    from lark import UnexpectedInput

    try:
        return _built(_parser().parse(text))
    except UnexpectedInput as error:
        word = getattr(error, "token", getattr(error, "char", ""))
        if not word:
            raise RuleFault("it ends too early. Look for an unclosed bracket") from None
        raise RuleFault(
            f"{str(word)!r} was not expected. Write operators such as * out, text in quotes, and "
            "a name that is no plain word in `back quotes`"
        ) from None


def _pieces(text: str) -> Iterator[tuple[int, str]]:
    """Each statement's first line, from 0, and its text.

    As in R, a line goes on within brackets, after an operator and after `if (...)`.
    """
    words = [match for match in _WORDS.finditer(text) if match["word"]]
    brackets: list[str] = []
    own: list[str] = []
    line = first = end = 0
    waiting = False
    for place, match in enumerate(words):
        word = _TYPESET.get(match["word"], match["word"])
        gap = " " * (match.start() > end)
        line += text.count("\n", end, match.end())
        end = match.end()
        if word == "\n":
            ahead = (words[i]["word"] for i in range(place, len(words)))
            inside = brackets[-1:] not in ([], ["{"])
            goes_on = own and (
                waiting or inside or next(filter(str.strip, ahead), "") in _CONTINUING
            )
            word = " " if goes_on or not own else ";"
        if word == ";" and not brackets:
            if own:
                yield first, "".join(own).strip()
            own = []
        elif own or word != " ":
            first = first if own else line
            if word != " ":
                waiting = word in _OPEN_ENDED or (word == ")" and brackets[-1:] == ["if"])
            if word in ("(", "[", "{"):
                brackets.append("if" if "".join(own[-1:]).strip() == "if" else word)
            elif word in (")", "]", "}") and brackets:
                brackets.pop()
            own.append(gap + word)
    if own:
        yield first, "".join(own).strip()


def _statement(text: str, place: str) -> Statement:
    name = None
    opposite = False
    while label := _LABEL.match(text):
        word = label[1]
        if word.lower() in MODIFIERS:
            opposite = MODIFIERS[word.lower()]
        elif name is None:
            name = _unquoted(word) if word[0] == "`" else word
        else:
            break
        text = text[label.end() :]
    if re.match(rf"\s*{syntax.NAME}\s*<-\s", text):
        raise RuleFault("it assigns a value. Write := for a definition, or < - for a comparison")
    node = parse(text)
    return Statement(name, apply("!", node) if opposite else node, place)


def fault(place: str, text: str, cause: object) -> DataError:
    shown = text if len(text) <= 80 else text[:77] + "..."
    reason = str(cause) + "." * (str(cause)[-1] not in ".?")
    return DataError(f"{place}: the rule {shown!r} cannot be used: {reason}")


def statements(text: str, first_line: int = 1, origin: str = "") -> Iterator[Statement]:
    """Those of some text, which starts on that line of the file `origin`."""
    for line, piece in _pieces(text.replace("\r\n", "\n").replace("\r", "\n")):
        place = f"line {first_line + line}" + f" of {origin}" * bool(origin)
        try:
            yield _statement(piece, place)
        except RuleFault as cause:
            raise fault(place, piece, cause) from None
