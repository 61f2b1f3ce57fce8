"""A model's rules as its user would write them: the given ones, then the learnt."""

from __future__ import annotations

from collections.abc import Iterator

from dask_outliers.rules import learnt, syntax
from dask_outliers.rules.collection import Rule, Rules, as_public
from dask_outliers.rules.program import Program
from dask_outliers.rules.ruleset import RuleSet
from dask_outliers.rules.syntax import Node


def _learnt(rules: RuleSet, program: Program) -> Iterator[tuple[str, Node]]:
    numeric = program.roles.numeric
    names = [variable.name for variable in numeric]
    for relation in program.relations:
        yield f"{names[relation.dependent]}_relation", learnt.of_relation(relation, numeric)
    for order in rules.orders:
        yield f"{names[order.lesser]}_order", learnt.of_order(order, numeric)
    for skip in rules.skips:
        yield f"{names[skip.target]}_skip", learnt.of_skip(skip, numeric)
    alone = {each.columns[0] for each in program.checks.conditions if len(each.columns) == 1}
    constant = {each.dependent for each in rules.relations if len(each.equation.members) == 1}
    for j, variable in enumerate(program.roles.variables):
        stated = {"min": program.stated[0, j], "max": program.stated[1, j]}
        for word, node in learnt.of_range(variable) if j not in constant else ():
            if not stated.get(word, variable.name in alone):
                yield f"{variable.name}_{word}", node


def draft(rules: RuleSet, program: Program) -> Rules:
    """A learnt rule is left out where a given one says the same, or sets the same limit."""
    given = {rule.text for rule in rules.given}
    own = (Rule(f"learnt_{name}", syntax.text(node)) for name, node in _learnt(rules, program))
    return as_public([*rules.given, *(rule for rule in own if rule.text not in given)])
