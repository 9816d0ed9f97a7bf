"""What the reference pages share."""

import ast
import itertools
from collections.abc import Iterable, Iterator, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def documented(body: list[ast.stmt]) -> Iterator[tuple[ast.stmt, str]]:
    """Each statement with the first paragraph of its docstring. For an assignment, that is the
    string after it."""
    for node, after in itertools.zip_longest(body, body[1:]):
        text = None
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            text = ast.get_docstring(node)
        elif isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant):
            text = str(after.value.value)
        yield node, " ".join((text or "").split("\n\n")[0].split())


def by_chemistry(nmc: str, lfp: str) -> str:
    return nmc if nmc == lfp else f"{nmc} (LFP: {lfp})"
