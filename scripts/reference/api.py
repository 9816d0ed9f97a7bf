"""docs/api.md: every name in an `__all__`, with its signature and its first paragraph."""

import ast
import copy
import itertools
import re
from functools import cache
from pathlib import Path

from scripts.reference.common import documented
from scripts.surface import HANDED_OUT, LAYERS

ROOT = Path(__file__).parents[2]
_LONGEST_VALUE = 100

_HEADING = """\
# API

Everything listed here is public and keeps working in later releases. Nothing else is. `help()` on
a name gives its full text. `make docs` writes this page from the source.

Quantities are floats in SI units, with the unit in the name. Positive current charges, state of
charge runs from 0 to 1, and cells count from 1. A missing reading is `None`.
"""


def _module_name(path: Path) -> str:
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(("packhal", *parts)).removesuffix(".__init__")


@cache
def _files() -> dict[str, Path]:
    paths = itertools.chain(*(sorted((ROOT / layer).rglob("*.py")) for layer in LAYERS))
    files = {"packhal": ROOT / "src" / "packhal" / "__init__.py"}
    return files | {_module_name(path): path for path in paths}


@cache
def _statements(module: str) -> list[tuple[ast.stmt, str]]:
    return list(documented(ast.parse(_files()[module].read_text(encoding="utf-8")).body))


def _name(node: ast.stmt) -> str:
    match node:
        case ast.ClassDef(name=name) | ast.FunctionDef(name=name):
            return name
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name
        case (
            ast.Assign(targets=[ast.Attribute(attr=name), *_])
            | ast.AnnAssign(target=ast.Attribute(attr=name))
        ):
            return name
    return ""


def _find(module: str, name: str) -> tuple[str, ast.stmt, str]:
    """The module that defines a name, the definition and its docstring."""
    for node, text in _statements(module):
        if _name(node) == name:
            return module, node, text
    for found in (inner for node, _ in _statements(module) for inner in ast.walk(node)):
        if isinstance(found, ast.ImportFrom) and name in (alias.name for alias in found.names):
            return _find(str(found.module), name)
    raise LookupError(f"{module} does not have {name}")


class _Signatures:
    """Writes the definitions of one module, with the value in place of a constant's name."""

    def __init__(self, module: str) -> None:
        self._module = module

    def of(self, node: ast.stmt) -> str:
        match node:
            case ast.ClassDef():
                constructors = [] if node.name in HANDED_OUT else _constructor(node)
                return node.name + "".join(map(self._parameters, constructors))
            case ast.FunctionDef(returns=ast.expr() as returns):
                kind = ast.unparse(returns)
                if _marked(node, "property"):
                    return f"{node.name}: {kind}"
                if _marked(node, "contextmanager"):
                    kind = kind.replace("Iterator", "ContextManager")
                return f"{node.name}{self._parameters(node)} -> {kind}"
            case ast.AnnAssign(target=target, value=value):
                default = self._default(value) if value and isinstance(target, ast.Name) else None
                return f"{_name(node)}: {ast.unparse(node.annotation)}" + _equals(default)
            case ast.Assign(targets=[ast.Name()], value=value) if _name(node) != "__version__":
                return _name(node) + _equals(self._default(value))
        return _name(node)

    def _default(self, value: ast.expr) -> ast.expr | None:
        if isinstance(value, ast.Call) and ast.unparse(value.func) == "field":
            given = {each.arg: each.value for each in value.keywords}
            if "default_factory" in given:
                return ast.Call(given["default_factory"], [], [])
            return self._default(given["default"]) if "default" in given else None
        if isinstance(value, ast.Name) and value.id.isupper():
            _, node, _ = _find(self._module, value.id)
            constant = getattr(node, "value", None)
            if isinstance(constant, ast.expr) and len(ast.unparse(constant)) <= _LONGEST_VALUE:
                return constant
            return ast.Constant(...) if value.id.startswith("_") else value
        return value

    def _parameters(self, function: ast.FunctionDef) -> str:
        args = copy.deepcopy(function.args)
        for group in (args.posonlyargs, args.args):
            group[:] = [arg for arg in group if arg.arg not in ("self", "cls")]
        args.defaults = [self._default(value) or value for value in args.defaults]
        args.kw_defaults = [value and self._default(value) for value in args.kw_defaults]
        return f"({ast.unparse(args).replace('=', ' = ')})"


def _equals(value: ast.expr | None) -> str:
    text = ast.unparse(value) if value else ""
    return f" = {text}" if 0 < len(text) <= _LONGEST_VALUE and text[0] != "_" else ""


def _marked(node: ast.stmt, word: str) -> bool:
    return any(word in ast.unparse(mark) for mark in getattr(node, "decorator_list", ()))


def _constructor(node: ast.ClassDef) -> list[ast.FunctionDef]:
    return [m for m in node.body if isinstance(m, ast.FunctionDef) and m.name == "__init__"]


def _members(node: ast.ClassDef) -> list[tuple[ast.stmt, str]]:
    """Fields and methods, and those attributes that have a docstring."""
    members = list(documented(node.body))
    for constructor in _constructor(node):
        members += [(member, text) for member, text in documented(constructor.body) if text]
    return [
        (member, text)
        for member, text in members
        if re.match("[^_]", _name(member)) and not _marked(member, ".setter")
    ]


def page() -> str:
    lines = [_HEADING]
    for module, path in _files().items():
        listed = re.search(r"^__all__ = (\[.*?\])", path.read_text(encoding="utf-8"), re.M | re.S)
        if not listed:
            continue
        lines.append(f"## {module}\n")
        for name in ast.literal_eval(listed[1]):
            home, node, text = _find(module, name)
            if not text:
                raise LookupError(f"{module}.{name} is public but has no docstring")
            signature = _Signatures(home).of
            lines.append(f"### `{name}`\n")
            if signature(node) != name:
                lines.append(f"`{signature(node)}`\n")
            lines.append(f"{text}\n")
            if isinstance(node, ast.ClassDef) and (members := _members(node)):
                lines += [f"- `{signature(m)}` {about}".rstrip() for m, about in members] + [""]
    return "\n".join(lines)
