"""Find the syntax tree of a user's function, provided that its file still matches what it runs."""

import ast
import dis
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType


def _walk_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and all those that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk_code(constant)


def _summarise(code: CodeType) -> object:
    """Reduce code to its names, constants, operators and kinds of jump, for comparing it.

    How calls and jumps are laid out is ignored, since it depends on what was compiled with them.
    """
    operators = []
    for instruction in dis.get_instructions(code):
        if "_OP" in instruction.opname:
            operators.append((instruction.opname, instruction.argrepr))
        elif "JUMP" in instruction.opname:
            operators.append((instruction.opname, ""))
    return code.co_names, code.co_varnames, repr(code.co_consts), operators


@lru_cache(16)
def _compile_text(text: str) -> list[CodeType]:
    """Compile a file's text, without running it, and return all of its code objects."""
    return list(_walk_code(compile(text, "", "exec", dont_inherit=True)))


def find_syntax_tree(code: CodeType) -> ast.FunctionDef | None:
    """Return the syntax tree of a function's code, or None if its source is gone or has changed."""
    text = "".join(linecache.getlines(code.co_filename))
    try:
        in_file = _compile_text(text)
    except (SyntaxError, ValueError):
        return None

    candidates = (
        other
        for other in in_file
        if other.co_firstlineno == code.co_firstlineno and other.co_name == code.co_name
    )
    if not any(_summarise(candidate) == _summarise(code) for candidate in candidates):
        return None

    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            decorator_lines = [decorator.lineno for decorator in node.decorator_list]
            if min([node.lineno, *decorator_lines]) == code.co_firstlineno:
                return node
    return None
