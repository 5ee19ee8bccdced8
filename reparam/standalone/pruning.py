"""Source text cut down to the definitions that some names need."""

import ast
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class _Statement:
    node: ast.stmt
    text: str
    section: str

    @property
    def defines(self) -> list[str]:
        node = self.node
        if isinstance(node, ast.Import | ast.ImportFrom):
            return [alias.asname or alias.name for alias in node.names]
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            return [node.name]
        return _names(node, ast.Store)

    @property
    def needs(self) -> set[str]:
        """The names that it reads and does not bind for itself."""
        read = set(_names(self.node, ast.Load))
        if not isinstance(self.node, ast.FunctionDef):
            return read
        return read - {argument.arg for argument in self.node.args.args}


def pruned(sections: Mapping[str, str], wanted: Iterable[str]) -> str:
    """The imports, and then under each heading the statements, that `wanted` need.

    A later definition of a name replaces an earlier one, unless it is built from it.
    """
    statements = [s for heading, text in sections.items() for s in _statements(text, heading)]
    definitions: dict[str, list[_Statement]] = {}
    for statement in statements:
        for name in statement.defines:
            extends = isinstance(statement.node, ast.Assign) and name in statement.needs
            definitions[name] = [*definitions.get(name, []) * extends, statement]
    kept: set[_Statement] = set()
    waiting = list(wanted)
    while waiting:
        for statement in set(definitions.get(waiting.pop(), ())) - kept:
            kept.add(statement)
            waiting.extend(statement.needs)
    imports = {s for s in kept if isinstance(s.node, ast.Import | ast.ImportFrom)}
    return _imports(s.text for s in imports) + _body(s for s in statements if s in kept - imports)


def _names(node: ast.AST, context: type) -> list[str]:
    return [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, context)]


def _statements(text: str, section: str) -> Iterator[_Statement]:
    lines = text.split("\n")
    for node in ast.parse(text).body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield _Statement(node, ast.unparse(node), section)
        elif (
            isinstance(node, ast.Assign)
            and isinstance(names := node.targets[0], ast.Tuple)
            and isinstance(node.value, ast.Tuple)
        ):
            for name, value in zip(names.elts, node.value.elts, strict=True):
                yield from _statements(f"{ast.unparse(name)} = {ast.unparse(value)}", section)
        else:
            start = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            yield _Statement(node, "\n".join(lines[start - 1 : node.end_lineno]), section)


def _imports(lines: Iterable[str]) -> str:
    groups: dict[bool, list[str]] = {True: [], False: []}
    for line in sorted(set(lines), key=lambda line: (line.startswith("from"), line)):
        groups[line.split()[1] in sys.stdlib_module_names].append(line)
    return "\n\n".join("\n".join(group) for group in groups.values() if group) + "\n"


def _body(statements: Iterable[_Statement]) -> str:
    parts, section, spaced = [], None, False
    for statement in statements:
        wide = isinstance(statement.node, ast.FunctionDef | ast.ClassDef)
        if statement.section != section:
            parts.append(f"\n\n# {statement.section}\n")
            parts.append("\n\n" if wide else "\n")
        elif wide or spaced:
            parts.append("\n\n")
        parts.append(statement.text + "\n")
        section, spaced = statement.section, wide
    return "".join(parts)
