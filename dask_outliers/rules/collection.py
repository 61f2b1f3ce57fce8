"""Edit rules as the user holds them."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from dask_outliers.errors import DataError, nearest
from dask_outliers.files import Location, file_target, locate, write_whole
from dask_outliers.rules import formats, meaning, parsing, syntax
from dask_outliers.rules.syntax import Node

MAX_RULES = 5000  # many times the largest set that an office is known to keep for one survey
_SHOWN = 20  # rules in a repr, so that it fits on a screen


@dataclass(frozen=True)
class Rule:
    """A named rule, as one line of text. `place` is where the user wrote it."""

    name: str
    text: str
    place: str = ""

    @cached_property
    def _node(self) -> Node:
        return parsing.parse(self.text)

    @cached_property
    def beyond(self) -> str | None:
        """What in it needs more than one record, if anything. Such a rule is not checked."""
        return meaning.beyond_records(self._node)

    def fault(self, cause: object) -> DataError:
        return parsing.fault(self.place or self.name, self.text, cause)

    def condition(self, columns: Sequence[Hashable]) -> Node:
        """The rule in its simplest form, over a frame's own labels."""

        def labelled(node: Node) -> Node:
            if node.operator != "column":
                return node
            same = [x for x in columns if str(x) == node.label]
            # Banff's names have no case.
            same = same or [x for x in columns if str(x).casefold() == node.label.casefold()]
            if len(set(same)) != 1:
                hint = nearest(node.label, columns)
                raise self.fault(f"there is no column {node.label!r}. {hint}")
            return syntax.column(same[0])

        return meaning.condition(self._node).mapped(labelled)


def distinct(rules: Iterable[Rule]) -> tuple[Rule, ...]:
    """The rules, with a number after each name that an earlier one has, as validate gives."""
    found: dict[str, Rule] = {}
    for rule in rules:
        name = rule.name
        number = 0
        while name in found:
            number += 1
            name = f"{rule.name}.{number}"
        found[name] = rule if name == rule.name else replace(rule, name=name)
        if len(found) > MAX_RULES:
            raise DataError(f"there are over {MAX_RULES:,} rules. Check the file in parts.")
    return tuple(found.values())


def _from_statements(statements: Iterable[parsing.Statement]) -> tuple[Rule, ...]:
    written = meaning.written_out(statements)
    return distinct(Rule(str(name), syntax.text(node), place) for name, node, place in written)


def _statements(texts: Iterable[str]) -> Iterator[parsing.Statement]:
    line = 1
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f"a rule must be text, not a {type(text).__name__}.")
        yield from parsing.statements(text, line)
        line += text.count("\n") + 1


class Rules:
    """Edit rules: what must hold in every record.

    The syntax is that of R's validate, and also Banff's. Rules are parsed, and never run as code.
    `len` counts them, and iterating gives each as a line of text.

    Parameters
    ----------
    source : str or list of str
        Rules, parted by lines or by `;`. One may start with `name:`; the others are called
        `rule_1`, `rule_2`, ... by position.

    Raises
    ------
    DataError
        For a rule that cannot be read. The message gives its line.

    Examples
    --------
    >>> import dask_outliers
    >>> rules = dask_outliers.Rules(["parts: a + b = total", "if (kind == 'shop') a > 0"])
    >>> list(rules)
    ['parts: a + b = total', 'rule_2: if (kind == "shop") a > 0']
    """

    def __init__(self, source: str | Iterable[str] = ()) -> None:
        if isinstance(source, os.PathLike):
            raise TypeError("Rules takes the text of rules. For a file, use Rules.read(path).")
        if not isinstance(source, Iterable) or hasattr(source, "keys"):
            raise TypeError(f"Rules takes text or a list of texts, not a {type(source).__name__}.")
        self._rules = _from_statements(_statements([source] if isinstance(source, str) else source))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Rules:
        """Read a file of rules.

        Parameters
        ----------
        path : str or path-like
            Text, validate's YAML or CSV, or a table of Banff's edits as CSV or XML.

        Returns
        -------
        Rules

        Examples
        --------
        >>> import dask_outliers
        >>> dask_outliers.Rules("age >= 0; age <= 120").write("rules.txt")
        >>> len(dask_outliers.Rules.read("rules.txt"))
        2
        """
        rules = _from_statements(formats.read(locate(path)))
        return as_public(rules)

    def write(self, path: Location) -> None:
        """Write the rules with their names, and with any definitions written out.

        Parameters
        ----------
        path : str or path-like
            As validate's YAML or CSV if it ends so, and else as text.

        Examples
        --------
        >>> import dask_outliers
        >>> dask_outliers.Rules("adult: age >= 18").write("rules.yaml")
        >>> list(dask_outliers.Rules.read("rules.yaml"))
        ['adult: age >= 18']
        """
        target = file_target(path)
        pairs = [(rule.name, rule.text) for rule in self._rules]
        write_whole(target, formats.content(pairs, target.suffix).encode())

    @property
    def names(self) -> list[str]:
        """The rules' names.

        Returns
        -------
        list of str
            In order. A name that is used again gets a number: `a`, `a.1`, ...

        Examples
        --------
        >>> import dask_outliers
        >>> dask_outliers.Rules("adult: age >= 18; age <= 120").names
        ['adult', 'rule_2']
        """
        return [rule.name for rule in self._rules]

    def __len__(self) -> int:
        return len(self._rules)

    def __iter__(self) -> Iterator[str]:
        return (formats.line(rule.name, rule.text) for rule in self._rules)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rules) and list(self) == list(other)

    def __repr__(self) -> str:
        more = [f"and {len(self) - _SHOWN:,} more"] * (len(self) > _SHOWN)
        return "\n  ".join([f"<dask_outliers rules: {len(self):,}>", *list(self)[:_SHOWN], *more])


RuleSource: TypeAlias = Rules | str | os.PathLike[str] | Iterable[str]


def as_public(rules: Iterable[Rule]) -> Rules:
    public = Rules()
    public._rules = distinct(rules)
    return public


def _is_path(text: str) -> bool:
    return os.path.isfile(os.path.expanduser(text)) or not re.search(r"[<>=≤≥≠!%(\n#]", text)


def as_rules(source: RuleSource | None) -> tuple[Rule, ...]:
    """The rules of an argument. Text without any operator of a rule is a path."""
    if source is None:
        return ()
    is_path = isinstance(source, str) and source.strip() and _is_path(source)
    if isinstance(source, os.PathLike) or (isinstance(source, str) and is_path):
        path = os.fspath(source)
        if not len(source := Rules.read(path)):
            raise DataError(f"{path!r} holds no rule. Write one on each line, as age >= 0.")
    return (source if isinstance(source, Rules) else Rules(source))._rules
