"""Rewrite a user's methods with guarded operations, or refuse them.

Only syntax that is listed here is let through, so what is unknown stays in plain Python.
"""

import ast
import builtins
import inspect
import linecache
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial, reduce
from pathlib import Path
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import NoReturn

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from kalmanbt.user_code._guards import LARGEST, SUMMARIES, library_function, operation
from kalmanbt.user_code._source import tree_of

_SCALARS = (bool, int, float, str, type(None), np.float64, np.int64, np.bool_)
_AS_THEY_ARE = (
    ast.Expr,
    ast.Return,
    ast.Pass,
    ast.Break,
    ast.Continue,
    ast.IfExp,
    ast.BoolOp,
    ast.boolop,
    ast.Tuple,
    ast.expr_context,
)
_LEAVING = (ast.Return, ast.Raise, ast.Break, ast.Continue)
_ARRAY_METHODS = {**SUMMARIES, "copy": np.copy}


class Uncompilable(Exception):
    """The message says what stands in the way."""


def is_constant(value: object) -> bool:
    if type(value) is tuple:
        return all(map(is_constant, value))
    return type(value) in _SCALARS and not (
        isinstance(value, int | np.integer) and abs(int(value)) >= LARGEST
    )


def field_name(name: str) -> str:
    """Numba keeps names with a leading underscore for itself."""
    return f"own_{name}"


@dataclass
class Program:
    """What the methods of a `kind` that are called on each bar reach.

    `members` are its methods and properties, each with its compiled twin. Of its `attributes`,
    those `needed` may be read before they are set. `frozen` has a way to fetch each thing outside
    the instance that the compiled code takes as fixed, and what that gave.
    """

    kind: type
    members: dict[str, tuple[object, Dispatcher]] = field(default_factory=dict)
    attributes: dict[str, None] = field(default_factory=dict)
    needed: set[str] = field(default_factory=set)
    frozen: list[tuple[Callable[[], object], object]] = field(default_factory=list)
    twins: dict[FunctionType, Dispatcher | None] = field(default_factory=dict)

    def fixed(self, fetch: Callable[[], object]) -> object:
        self.frozen.append((fetch, value := fetch()))
        return value

    def twin(self, function: FunctionType, has_self: bool) -> Dispatcher:
        if function not in self.twins:
            self.twins[function] = None
            self.twins[function] = _Rewriter(self, function, has_self).compiled()
        # Compiled code that recursed too deep would end the process.
        if (twin := self.twins[function]) is None:
            raise Uncompilable(f"{function.__name__} calls itself")
        return twin

    def is_member(self, name: str) -> bool:
        member = inspect.getattr_static(self.kind, name, None)
        if not hasattr(member, "__get__") or isinstance(member, MemberDescriptorType):
            return False
        function = member.fget if type(member) is property else member
        function = member.__func__ if type(member) is staticmethod else function
        if not isinstance(function, FunctionType):
            raise Uncompilable(f"its {name} is not an ordinary method")
        if name not in self.members:
            self.fixed(partial(getattr, self.kind, name))
        self.members[name] = member, self.twin(function, not isinstance(member, staticmethod))
        return True


class _Rewriter(ast.NodeTransformer):
    """`_assigned` has the variables and attributes that are sure to be set at the current place."""

    def __init__(self, program: Program, function: FunctionType, has_self: bool) -> None:
        self._program, self._function, self._code = program, function, function.__code__
        self._self = self._code.co_varnames[0] if has_self and self._code.co_argcount else None
        self._assigned = set(self._code.co_varnames[: self._code.co_argcount])
        self._scope: dict[str, object] = {}
        self._line = self._code.co_firstlineno

    def compiled(self) -> Dispatcher:
        if (tree := tree_of(self._code)) is None:
            raise Uncompilable(f"the source of {self._code.co_name} cannot be read")
        given, defaults = tree.args, self._function.__defaults__ or ()
        if given.vararg or given.kwarg or given.kwonlyargs or not is_constant(defaults):
            self._refuse()
        names = [ast.arg(each.arg) for each in (*given.posonlyargs, *given.args)]
        tree.args = ast.arguments([], names, None, [], [], None, [])
        tree.body, tree.decorator_list, tree.returns = self._block(tree.body), [], None
        module = ast.fix_missing_locations(ast.Module([tree], []))
        exec(compile(module, self._code.co_filename, "exec", dont_inherit=True), self._scope)
        twin = self._scope[tree.name]
        twin.__defaults__ = defaults  # type: ignore[attr-defined]
        compiled: Dispatcher = numba.njit(nogil=True, boundscheck=True)(twin)
        return compiled

    def _refuse(self) -> NoReturn:
        raise Uncompilable(unknown_line(self._code.co_filename, self._line))

    def _named(self, value: object) -> ast.Name:
        name = f"kalmanbt_{len(self._scope)}"
        self._scope[name] = value
        return ast.Name(name, ast.Load())

    def _call(self, function: object, *arguments: ast.expr) -> ast.expr:
        if function is None:
            self._refuse()
        return ast.Call(self._named(function), list(arguments), [])

    def _through(self, name: str, *operands: ast.expr) -> ast.expr:
        return self._call(operation(name), *map(self.visit, operands))

    def _block(self, statements: Iterable[ast.stmt]) -> list[ast.stmt]:
        done = []
        for statement in statements:
            self._line = statement.lineno
            done.append(ast.copy_location(self.visit(statement), statement))
        return done

    def _branch(
        self, statements: Sequence[ast.stmt], *also: ast.expr
    ) -> tuple[list[ast.stmt], set[str]]:
        """With what is set after it. Later code does not see what only a branch has set."""
        before = set(self._assigned)
        for target in also:
            self.visit(target)
        done, after = self._block(statements), self._assigned
        self._assigned = before
        return done, after

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, _AS_THEY_ARE):
            self._refuse()
        return super().generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.stmt:
        test = self.visit(node.test)
        (body, one), (other, two) = self._branch(node.body), self._branch(node.orelse)
        going_on = [
            names
            for done, names in ((body, one), (other, two))
            if not (done and isinstance(done[-1], _LEAVING))
        ]
        self._assigned = set.intersection(*going_on or [one])
        return ast.If(test, body, other)

    def visit_While(self, node: ast.While) -> ast.stmt:
        return ast.While(
            self.visit(node.test), self._branch(node.body)[0], self._branch(node.orelse)[0]
        )

    def visit_For(self, node: ast.For) -> ast.stmt:
        if not isinstance(node.target, ast.Name):
            self._refuse()
        node.iter, node.body = self.visit(node.iter), self._branch(node.body, node.target)[0]
        node.orelse = self._branch(node.orelse)[0]
        return node

    def visit_Raise(self, node: ast.Raise) -> ast.stmt:
        return ast.Raise(self._named(ValueError), None)

    def visit_Assert(self, node: ast.Assert) -> ast.stmt:
        return ast.Assert(self.visit(node.test), None)

    def visit_Assign(self, node: ast.Assign) -> ast.stmt:
        into_array = [
            isinstance(each, ast.Subscript) for target in node.targets for each in ast.walk(target)
        ]
        value = self.visit(node.value)
        if any(into_array):
            if len(node.targets) > 1 or not into_array[0]:
                self._refuse()
            value = self._call(operation("stored"), value)
        return ast.Assign([self.visit(target) for target in node.targets], value)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.stmt:
        return (
            self.visit_Assign(ast.Assign([node.target], node.value)) if node.value else ast.Pass()
        )

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        # The place is worked out twice, so nothing between may move it.
        calls = (each.func for each in ast.walk(node) if isinstance(each, ast.Call))
        if isinstance(node.target, ast.Subscript) and any(map(self._is_own, calls)):
            self._refuse()
        before = deepcopy(node.target)
        before.ctx = ast.Load()
        old, new = (
            self.visit(deepcopy(before)),
            self._through(type(node.op).__name__, before, node.value),
        )
        return ast.Assign([self.visit(node.target)], self._call(operation("updated"), old, new))

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return node if is_constant(node.value) else self._refuse()

    def visit_List(self, node: ast.List) -> ast.expr:
        return ast.Tuple(list(map(self.visit, node.elts)), node.ctx)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return self._through(type(node.op).__name__, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        is_number = isinstance(node.operand, ast.Constant) and type(node.operand.value) in (
            int,
            float,
        )
        if isinstance(node.op, ast.Not) or (is_number and isinstance(node.op, ast.USub)):
            return ast.UnaryOp(node.op, self.visit(node.operand))
        return self._through(type(node.op).__name__, node.operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if isinstance(node.ops[0], ast.Is | ast.IsNot) and list(
            map(ast.unparse, node.comparators)
        ) == ["None"]:
            return ast.Compare(self.visit(node.left), node.ops, node.comparators)
        if any(isinstance(op, ast.Is | ast.IsNot | ast.In | ast.NotIn) for op in node.ops):
            self._refuse()
        left, *others = (self._through("compared", each) for each in (node.left, *node.comparators))
        return ast.Compare(left, node.ops, others)

    def _index(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Slice):
            return ast.Slice(
                *(each and self._index(each) for each in (node.lower, node.upper, node.step))
            )
        if isinstance(node, ast.Tuple):
            return ast.Tuple(list(map(self._index, node.elts)), ast.Load())
        return node if ast.unparse(node).lstrip("-").isdecimal() else self._through("index", node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return ast.Subscript(self.visit(node.value), self._index(node.slice), node.ctx)

    def _is_own(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Attribute) and ast.unparse(node.value) == self._self

    def _is_outside(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Attribute):
            return self._is_outside(node.value)
        return isinstance(node, ast.Name) and node.id not in self._code.co_varnames

    def _outside(self, node: ast.expr) -> object:
        """A global, a variable of an enclosing function, or a member of such a module or class."""
        if isinstance(node, ast.Attribute):
            if not (
                isinstance(owner := self._outside(node.value), ModuleType | type)
                and hasattr(owner, node.attr)
            ):
                self._refuse()
            return self._program.fixed(partial(getattr, owner, node.attr))
        name, scope = ast.unparse(node), self._function.__globals__
        cells = dict(zip(self._code.co_freevars, self._function.__closure__ or (), strict=True))
        if name in cells:
            return self._program.fixed(lambda: cells[name].cell_contents)
        return self._program.fixed(lambda: scope.get(name, vars(builtins).get(name, self)))

    def _constant(self, node: ast.Name | ast.Attribute) -> ast.expr:
        if not (isinstance(node.ctx, ast.Load) and is_constant(value := self._outside(node))):
            self._refuse()
        return self._named(value)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if self._is_outside(node):
            return self._constant(node)
        if isinstance(node.ctx, ast.Store):
            self._assigned.add(node.id)
        if node.id == self._self or node.id not in self._assigned:
            self._refuse()
        return node

    def _own(self, node: ast.Attribute, is_called: bool = False) -> ast.expr:
        name, program = node.attr, self._program
        if name.startswith("__") and not name.endswith("__"):
            name = f"_{self._code.co_qualname.split('.')[-2].lstrip('_')}{name}"
        if program.is_member(name):
            is_property = isinstance(program.members[name][0], property)
            if is_called == is_property or isinstance(node.ctx, ast.Store):
                self._refuse()
        elif is_called:
            self._refuse()
        else:
            program.attributes[name] = None
            if isinstance(node.ctx, ast.Store):
                self._assigned.add(f".{name}")
            program.needed.update(() if f".{name}" in self._assigned else [name])
        return ast.Attribute(node.value, field_name(name), node.ctx)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if self._is_own(node):
            return self._own(node)
        if self._is_outside(node):
            return self._constant(node)
        if node.attr not in ("size", "shape", "T") or isinstance(node.ctx, ast.Store):
            self._refuse()
        return ast.Attribute(self.visit(node.value), node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        called = node.func
        if node.keywords:
            self._refuse()
        if isinstance(called, ast.Attribute) and self._is_own(called):
            return ast.Call(self._own(called, is_called=True), list(map(self.visit, node.args)), [])
        if not self._is_outside(called):
            if not isinstance(called, ast.Attribute) or called.attr == "median":
                self._refuse()
            guard = library_function(_ARRAY_METHODS.get(called.attr))
            return self._call(guard, *map(self.visit, (called.value, *node.args)))
        function = self._outside(called)
        if function is range:
            return self._call(range, *(self._through("index", each) for each in node.args))
        guard, arguments = library_function(function), list(map(self.visit, node.args))
        if (function is min or function is max) and len(arguments) > 2:
            folded: ast.expr = reduce(partial(self._call, guard), arguments)
            return folded
        if (
            guard is None
            and isinstance(function, FunctionType)
            and not function.__module__.startswith(("numpy", "pandas", "scipy"))
        ):
            guard = self._program.twin(function, has_self=False)
        return self._call(function if isinstance(function, Dispatcher) else guard, *arguments)


def unknown_line(path: str, line: int) -> str:
    code = linecache.getline(path, line).strip()
    return f"{Path(path).name}, line {line} ({code}) is not among what is safe to compile"
