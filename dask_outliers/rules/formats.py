"""Rule files: text, validate's YAML and CSV, and the tables of Banff's edits."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import yaml

from dask_outliers.errors import DataError
from dask_outliers.files import Place
from dask_outliers.rules.parsing import MODIFIERS, Statement, statements
from dask_outliers.rules.syntax import quoted

MAX_BYTES = 10_000_000  # some thousands of rules with long descriptions; more is a data file
_TITLE_ROWS = 10  # searched for a header: a title, a source and a date take fewer
_YAML = (".yaml", ".yml")
_DIVIDER = re.compile(r"^---[ \t]*$", re.MULTILINE)
_SECTION = re.compile(
    r"^(rules|options|include)\s*:\s*(#.*)?$|^include\s*:.*\.(?i:ya?ml|r|txt)\W*$", re.MULTILINE
)
_SUFFIXED = re.compile(r"\b[A-Za-z_]\w*:\w+")  # a name such as sales:n; Banff has no ranges
_NEGATED = re.compile(r"^([ -]*expr: +)(!.*)$", re.MULTILINE)  # YAML would take the ! for a tag
_BANFF = ("leftside", "operator", "rightside")


def _decoded(path: Place) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"there is no rule file {str(path)!r}. Check the path.")
    if path.size() > MAX_BYTES:
        raise DataError(f"{path.name} has over {MAX_BYTES:,} bytes, and is no rule file.")
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content:
        raise DataError(f"{path.name} is not text. Save the rules as text, CSV or YAML.")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _entry(fields: Mapping[str, str], line: int, origin: str) -> Iterator[Statement]:
    """The statements of one row of a table, or of one item of a list."""
    sides = _SUFFIXED.sub(r"`\g<0>`", " ".join(fields.get(name, "") for name in _BANFF))
    text = fields.get("rule") or fields.get("expr") or sides
    if not text.strip():
        raise DataError(f"the entry on line {line} of {origin} has no rule. Add one, or remove it.")
    if modifier := fields.get("modifier", "").strip():
        if modifier.lower() not in MODIFIERS:
            raise DataError(f"the modifier on line {line} of {origin} must be PASS or FAIL.")
        text = f"{modifier}: {text}"
    name = (fields.get("name") or fields.get("editid") or "").strip()
    for statement in statements(text, line, origin):
        yield statement._replace(name=name or statement.name)


def _header(rows: Iterator[list[str]]) -> list[str] | None:
    """The names of a table of rules. A title may stand above them, but no rule."""
    for row in itertools.islice(rows, _TITLE_ROWS):
        names = [name.strip().lower() for name in row]
        if {"rule", "expr"} & set(names) or set(_BANFF) <= set(names):
            return names
        if re.search("[<>=]", "".join(names).removeprefix("sep=")):
            break
    return None


def _from_table(text: str, origin: str) -> Iterator[Statement] | None:
    """None unless the text starts as a table of rules does."""
    for separator in ",;\t":
        rows = csv.reader(io.StringIO(text), delimiter=separator)
        if header := _header(rows):
            break
    else:
        return None

    def entries() -> Iterator[Statement]:
        for row in filter(lambda row: "".join(row).strip(), rows):
            if "".join(row[len(header) :]).strip():
                raise DataError(
                    f"line {rows.line_num} of {origin} has more fields than the header. "
                    f"Put a rule that holds {separator!r} in double quotes."
                )
            yield from _entry(dict(zip(header, row, strict=False)), rows.line_num, origin)

    return entries()


def _from_xml(text: str, origin: str) -> Iterator[Statement]:
    edits = [x for x in ElementTree.fromstring(text).iter() if x.tag.lower() == "edits" and len(x)]
    starts = [match.start() for match in re.finditer("(?i)<leftside", text)]
    if not edits or len(edits) != len(starts):
        raise DataError(f"{origin} is no table of Banff's edits, each with a <leftside>.")
    for edit, start in zip(edits, starts, strict=True):
        fields = {child.tag.lower(): child.text or "" for child in edit}
        yield from _entry(fields, text.count("\n", 0, start) + 1, origin)


def _items(node: Any) -> dict[str, Any]:
    return {key.value: own for key, own in node.value} if isinstance(node, yaml.MappingNode) else {}


def _scalar(node: Any) -> str:
    return node.value if isinstance(node, yaml.ScalarNode) else ""


def _from_yaml(text: str, first: int, path: Place, seen: set[Place]) -> Iterator[Statement]:
    text = _NEGATED.sub(lambda found: found[1] + json.dumps(found[2], ensure_ascii=False), text)
    sections = _items(yaml.compose(text, yaml.BaseLoader))
    if included := sections.get("include"):
        for each in included.value if isinstance(included, yaml.SequenceNode) else [included]:
            yield from read(path.parent / _scalar(each), seen)
    if (listed := sections.get("rules")) and listed.value:
        for item in listed.value if isinstance(listed, yaml.SequenceNode) else [listed]:
            fields = {key: _scalar(own) for key, own in _items(item).items()}
            line = first + _items(item).get("expr", item).start_mark.line
            yield from _entry(fields or {"expr": _scalar(item)}, line, path.name)


def _from_blocks(text: str, path: Place, seen: set[Place]) -> Iterator[Statement]:
    """validate parts a file at `---`. Each block is YAML or plain rules."""
    line = 1
    for block in _DIVIDER.split(text):
        if _SECTION.search(block):
            yield from _from_yaml(block, line, path, seen)
        else:
            yield from statements(block, line, path.name)
        line += block.count("\n")


def read(path: Place, seen: set[Place] | None = None) -> list[Statement]:
    """A file's statements, in whichever form its content shows. No file is included twice."""
    seen = set() if seen is None else seen
    if path.resolve() in seen:
        return []
    seen.add(path.resolve())
    text = _decoded(path).replace("\r\n", "\n").replace("\r", "\n")
    try:
        if text.lstrip().startswith("<"):
            return list(_from_xml(text, path.name))
        return list(_from_table(text, path.name) or _from_blocks(text, path, seen))
    except (yaml.YAMLError, ElementTree.ParseError, csv.Error, RecursionError) as error:
        raise DataError(f"{path.name} cannot be read: {' '.join(str(error).split())}.") from None


def line(name: str, text: str) -> str:
    """A rule with its name. One that Banff would take for its own word is quoted."""
    return f"{f'`{name}`' if name.lower() in MODIFIERS else quoted(name)}: {text}"


def content(rules: Sequence[tuple[str, str]], suffix: str) -> str:
    """Names and texts, in the form that a file's suffix asks for."""
    if suffix.lower() in _YAML:
        listed = [{"expr": text, "name": name} for name, text in rules]
        return yaml.safe_dump({"rules": listed}, allow_unicode=True, width=MAX_BYTES)
    if suffix.lower() == ".csv":
        csv.writer(table := io.StringIO(), lineterminator="\n").writerows(
            [("name", "rule"), *rules]
        )
        return table.getvalue()
    return "".join(line(*rule) + "\n" for rule in rules)
