"""The syntax tree of a user's function, as long as its file still says what it runs."""

import ast
import dis
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _codes(constant) if isinstance(constant, CodeType) else ()


def _gist(code: CodeType) -> object:
    """All but how calls and jumps are laid out, which depends on what was compiled with it."""
    steps = (
        step for step in dis.get_instructions(code) if "_OP" in step.opname or "JUMP" in step.opname
    )
    operators = [(step.opname, step.argrepr if "_OP" in step.opname else "") for step in steps]
    return code.co_names, code.co_varnames, repr(code.co_consts), operators


@lru_cache(16)
def _compiled(text: str) -> list[CodeType]:
    return list(_codes(compile(text, "", "exec", dont_inherit=True)))


def tree_of(code: CodeType) -> ast.FunctionDef | None:
    text = "".join(linecache.getlines(code.co_filename))
    try:
        twins = [each for each in _compiled(text) if each.co_firstlineno == code.co_firstlineno]
    except (SyntaxError, ValueError):
        return None
    if not any(twin.co_name == code.co_name and _gist(twin) == _gist(code) for twin in twins):
        return None
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            first = min([node.lineno, *(each.lineno for each in node.decorator_list)])
            if first == code.co_firstlineno:
                return node
    return None
