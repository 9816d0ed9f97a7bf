"""Writes docs/api.md: every name in an `__all__`, with its signature and its first paragraph."""

import ast
import itertools
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = ("hal", "drivers", "bms", "fakes", "tools")
# Users get these from another call, so their constructors are not public.
_HANDED_OUT = ("BasePack", "CurrentStream", "FakePortPins", "Rig", "Timer")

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


def _read_modules() -> dict[str, ast.Module]:
    paths = itertools.chain(*(sorted((ROOT / layer).rglob("*.py")) for layer in LAYERS))
    files = {"packhal": ROOT / "src" / "packhal" / "__init__.py"}
    files |= {_module_name(path): path for path in paths}
    return {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in files.items()}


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


def _documented(body: list[ast.stmt]) -> Iterator[tuple[ast.stmt, str]]:
    """Each statement with its docstring, which for an assignment is the string after it."""
    for node, after in itertools.zip_longest(body, body[1:]):
        text = None
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            text = ast.get_docstring(node)
        elif isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant):
            text = str(after.value.value)
        yield node, " ".join((text or "").split("\n\n")[0].split())


def _find(modules: dict[str, ast.Module], module: str, name: str) -> tuple[ast.stmt, str]:
    for node, text in _documented(modules[module].body):
        if _name(node) == name:
            return node, text
    for found in ast.walk(modules[module]):
        if isinstance(found, ast.ImportFrom) and name in (alias.name for alias in found.names):
            return _find(modules, str(found.module), name)
    raise LookupError(f"{module} lists {name} but does not have it")


def _parameters(function: ast.FunctionDef) -> str:
    """Names only, with `=…` for those that have a default."""
    args = function.args
    positional = [*args.posonlyargs, *args.args]
    required = len(positional) - len(args.defaults)
    words = [arg.arg + "=…" * (n >= required) for n, arg in enumerate(positional)]
    if args.vararg or args.kwonlyargs:
        words.append("*" + (args.vararg.arg if args.vararg else ""))
    keywords = zip(args.kwonlyargs, args.kw_defaults, strict=True)
    words += [arg.arg + "=…" * (default is not None) for arg, default in keywords]
    words += [f"**{args.kwarg.arg}"] if args.kwarg else []
    return f"({', '.join(word for word in words if word not in ('self', 'cls'))})"


def _signature(node: ast.stmt) -> str:
    if isinstance(node, ast.ClassDef):
        constructors = [] if node.name in _HANDED_OUT else _constructor(node)
        return node.name + "".join(map(_parameters, constructors))
    if not isinstance(node, ast.FunctionDef):
        return _name(node)
    is_attribute = any("property" in ast.unparse(mark) for mark in node.decorator_list)
    return node.name + ("" if is_attribute else _parameters(node))


def _constructor(node: ast.ClassDef) -> list[ast.FunctionDef]:
    return [m for m in node.body if isinstance(m, ast.FunctionDef) and m.name == "__init__"]


def _members(node: ast.ClassDef) -> list[str]:
    """Fields and methods, and those attributes that have a docstring."""
    members = [m for m in node.body if ".setter" not in ast.unparse(m).partition("\n")[0]]
    for constructor in _constructor(node):
        members += [member for member, text in _documented(constructor.body) if text]
    return [_signature(m) for m in members if _name(m) and not _name(m).startswith("_")]


def page() -> str:
    modules = _read_modules()
    lines = [_HEADING]
    for module, tree in modules.items():
        lists = [n for n in tree.body if isinstance(n, ast.Assign) and _name(n) == "__all__"]
        if not lists:
            continue
        lines.append(f"## {module}\n")
        for name in ast.literal_eval(lists[0].value):
            node, text = _find(modules, module, name)
            if not text:
                raise LookupError(f"{module}.{name} is public but has no docstring")
            lines.append(f"- **`{_signature(node)}`** {text}")
            if isinstance(node, ast.ClassDef) and (members := _members(node)):
                lines.append("  - " + ", ".join(f"`{member}`" for member in members))
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(page(), encoding="utf-8", newline="\n")
