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

from kalmanbt.user_code._guards import EXACT_LIMIT, REDUCTIONS, function_guard, operator_guard
from kalmanbt.user_code._source import find_syntax_tree

_SCALARS = (bool, int, float, str, type(None), np.float64, np.int64, np.bool_)
# Syntax that means the same to Numba as to Python, and so needs no guard.
_UNCHANGED_NODES = (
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
# A branch that ends in one of these does not go on to the code after it.
_EXITS = (ast.Return, ast.Raise, ast.Break, ast.Continue)
_ARRAY_METHODS = {**REDUCTIONS, "copy": np.copy}


class Uncompilable(Exception):
    """A user's class cannot be compiled safely. The message says what stands in the way."""


def is_constant(value: object) -> bool:
    """Whether a value is a scalar, or a tuple of them, that compiled code can hold exactly."""
    if type(value) is tuple:
        return all(map(is_constant, value))
    if type(value) not in _SCALARS:
        return False
    return not (isinstance(value, int | np.integer) and abs(int(value)) >= EXACT_LIMIT)


def field_name(name: str) -> str:
    """Return the name that a user's attribute or method has in compiled code.

    All get a prefix, since Numba keeps names with a leading underscore for itself.
    """
    return f"own_{name}"


@dataclass
class Program:
    """Everything that a user's class reaches from the methods that are called on each bar.

    Attributes:
        members: Those methods and properties by name, each with its compiled version.
        attributes: The names of the attributes that they use, as a set in order of first use.
        read_before_set: The attributes that may be read before those methods set them.
        frozen: For each thing outside the instance that compiled code takes as fixed, a function
            that fetches it, and what that gave.
        compiled: The compiled version of each function. It is None while that is being made.
    """

    user_class: type
    members: dict[str, tuple[object, Dispatcher]] = field(default_factory=dict)
    attributes: dict[str, None] = field(default_factory=dict)
    read_before_set: set[str] = field(default_factory=set)
    frozen: list[tuple[Callable[[], object], object]] = field(default_factory=list)
    compiled: dict[FunctionType, Dispatcher | None] = field(default_factory=dict)

    def freeze(self, fetch: Callable[[], object]) -> object:
        """Fetch a value from outside the instance, and record it so that a change is noticed."""
        value = fetch()
        self.frozen.append((fetch, value))
        return value

    def add_function(self, function: FunctionType, has_self: bool) -> Dispatcher:
        """Return a function's compiled version, and rewrite the function if it is new."""
        if function not in self.compiled:
            self.compiled[function] = None
            self.compiled[function] = _Rewriter(self, function, has_self).rewrite()

        dispatcher = self.compiled[function]
        if dispatcher is None:  # Compiled code that recursed too deep would end the process.
            raise Uncompilable(f"{function.__name__} calls itself")
        return dispatcher

    def add_member(self, name: str) -> bool:
        """Add the class's method or property of this name. Return False if it has no such thing."""
        member = inspect.getattr_static(self.user_class, name, None)
        if not hasattr(member, "__get__") or isinstance(member, MemberDescriptorType):
            return False

        function = member.fget if type(member) is property else member
        function = member.__func__ if type(member) is staticmethod else function
        if not isinstance(function, FunctionType):
            raise Uncompilable(f"its {name} is not an ordinary method")

        if name not in self.members:
            self.freeze(partial(getattr, self.user_class, name))
        has_self = not isinstance(member, staticmethod)
        self.members[name] = member, self.add_function(function, has_self)
        return True


class _Rewriter(ast.NodeTransformer):
    """Rewrites one function of a user's, with a guard in place of each operation.

    It raises Uncompilable at any syntax that it does not know. `_assigned` has the variables that
    are sure to be set at the current place, and such attributes as ".name". `_scope` has the
    globals of the new function.
    """

    def __init__(self, program: Program, function: FunctionType, has_self: bool) -> None:
        self._program = program
        self._function = function
        self._code = function.__code__
        self._self_name = self._code.co_varnames[0] if has_self and self._code.co_argcount else None
        self._assigned = set(self._code.co_varnames[: self._code.co_argcount])
        self._scope: dict[str, object] = {}
        self._line = self._code.co_firstlineno

    def rewrite(self) -> Dispatcher:
        """Rewrite the function and hand it to Numba, which compiles it when it is first used."""
        tree = find_syntax_tree(self._code)
        if tree is None:
            raise Uncompilable(f"the source of {self._code.co_name} cannot be read")
        signature = tree.args
        defaults = self._function.__defaults__ or ()
        if signature.vararg or signature.kwarg or signature.kwonlyargs or not is_constant(defaults):
            self._refuse()

        # Annotations, defaults and decorators would be evaluated again, so they are dropped.
        names = [ast.arg(parameter.arg) for parameter in (*signature.posonlyargs, *signature.args)]
        tree.args = ast.arguments([], names, None, [], [], None, [])
        tree.body = self._visit_block(tree.body)
        tree.decorator_list = []
        tree.returns = None

        module = ast.fix_missing_locations(ast.Module([tree], []))
        exec(compile(module, self._code.co_filename, "exec", dont_inherit=True), self._scope)
        rewritten = self._scope[tree.name]
        rewritten.__defaults__ = defaults  # type: ignore[attr-defined]
        dispatcher: Dispatcher = numba.njit(nogil=True, boundscheck=True)(rewritten)
        return dispatcher

    def _refuse(self) -> NoReturn:
        """Raise Uncompilable, and quote the line of the current statement."""
        raise Uncompilable(describe_unsafe_line(self._code.co_filename, self._line))

    def _add_global(self, value: object) -> ast.Name:
        """Make a value a global of the new function, and return the node that loads it."""
        name = f"kalmanbt_{len(self._scope)}"
        self._scope[name] = value
        return ast.Name(name, ast.Load())

    def _call(self, function: object, *arguments: ast.expr) -> ast.expr:
        """Build a call with arguments that are already rewritten. Refuse if `function` is None."""
        if function is None:
            self._refuse()
        return ast.Call(self._add_global(function), list(arguments), [])

    def _call_guard(self, name: str, *operands: ast.expr) -> ast.expr:
        """Rewrite the operands, and build a call to the guard of the operation with this name."""
        return self._call(operator_guard(name), *map(self.visit, operands))

    def _visit_block(self, statements: Iterable[ast.stmt]) -> list[ast.stmt]:
        """Rewrite statements in turn. Each keeps its line number, for messages."""
        rewritten = []
        for statement in statements:
            self._line = statement.lineno
            rewritten.append(ast.copy_location(self.visit(statement), statement))
        return rewritten

    def _visit_branch(
        self, statements: Sequence[ast.stmt], *targets: ast.expr
    ) -> tuple[list[ast.stmt], set[str]]:
        """Rewrite a block that may not run. Return it, and the names that are set after it.

        Later code does not see what only a branch has set. `targets`, such as a loop's variable,
        are set on entry.
        """
        before = set(self._assigned)
        for target in targets:
            self.visit(target)
        rewritten = self._visit_block(statements)
        after = self._assigned
        self._assigned = before
        return rewritten, after

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """Refuse any syntax that has no `visit_` method, unless it is safe as it stands."""
        if not isinstance(node, _UNCHANGED_NODES):
            self._refuse()
        return super().generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.stmt:
        """Rewrite an `if`. A name is set afterwards only if all non-exiting branches set it."""
        test = self.visit(node.test)
        body, set_by_body = self._visit_branch(node.body)
        orelse, set_by_else = self._visit_branch(node.orelse)

        going_on = [
            names
            for block, names in ((body, set_by_body), (orelse, set_by_else))
            if not (block and isinstance(block[-1], _EXITS))
        ]
        self._assigned = set.intersection(*(going_on or [set_by_body]))
        return ast.If(test, body, orelse)

    def visit_While(self, node: ast.While) -> ast.stmt:
        """Rewrite a `while` loop. What it sets does not count as set after it."""
        test = self.visit(node.test)
        body, _ = self._visit_branch(node.body)
        orelse, _ = self._visit_branch(node.orelse)
        return ast.While(test, body, orelse)

    def visit_For(self, node: ast.For) -> ast.stmt:
        """Rewrite a `for` loop over one variable. What it sets does not count as set after it."""
        if not isinstance(node.target, ast.Name):
            self._refuse()
        node.iter = self.visit(node.iter)
        node.body, _ = self._visit_branch(node.body, node.target)
        node.orelse, _ = self._visit_branch(node.orelse)
        return node

    def visit_Raise(self, node: ast.Raise) -> ast.stmt:
        """Replace a `raise` with a bare ValueError. Rerunning in Python gives the real error."""
        return ast.Raise(self._add_global(ValueError), None)

    def visit_Assert(self, node: ast.Assert) -> ast.stmt:
        """Rewrite an `assert`, without its message."""
        return ast.Assert(self.visit(node.test), None)

    def visit_Assign(self, node: ast.Assign) -> ast.stmt:
        """Rewrite an assignment. A store into an array is guarded, and must be the only target."""
        is_subscript = [
            isinstance(part, ast.Subscript) for target in node.targets for part in ast.walk(target)
        ]
        value = self.visit(node.value)
        if any(is_subscript):
            if len(node.targets) > 1 or not is_subscript[0]:
                self._refuse()
            value = self._call(operator_guard("array_store"), value)
        return ast.Assign([self.visit(target) for target in node.targets], value)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.stmt:
        """Rewrite an annotated assignment as a plain one, or as `pass` if it has no value."""
        if node.value is None:
            return ast.Pass()
        return self.visit_Assign(ast.Assign([node.target], node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        """Rewrite `x += y` and the like as guarded `x = x + y`, with an array changed in place."""
        # A subscript is worked out twice, so no method of the instance may move it in between.
        called = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
        if isinstance(node.target, ast.Subscript) and any(map(self._is_on_self, called)):
            self._refuse()

        load = deepcopy(node.target)
        load.ctx = ast.Load()
        old = self.visit(deepcopy(load))
        new = self._call_guard(type(node.op).__name__, load, node.value)
        target = self.visit(node.target)
        return ast.Assign([target], self._call(operator_guard("in_place"), old, new))

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        """Let a literal through if compiled code can hold it exactly."""
        return node if is_constant(node.value) else self._refuse()

    def visit_List(self, node: ast.List) -> ast.expr:
        """Rewrite a list as a tuple."""
        return ast.Tuple(list(map(self.visit, node.elts)), node.ctx)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Replace a binary operator with its guard."""
        return self._call_guard(type(node.op).__name__, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Replace a unary operator with its guard. `not` and negative literals need none."""
        operand = node.operand
        is_number = isinstance(operand, ast.Constant) and type(operand.value) in (int, float)
        if isinstance(node.op, ast.Not) or (is_number and isinstance(node.op, ast.USub)):
            return ast.UnaryOp(node.op, self.visit(operand))
        return self._call_guard(type(node.op).__name__, operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Rewrite a comparison of scalars. `in` is refused, and so is `is`, except with None."""
        if isinstance(node.ops[0], ast.Is | ast.IsNot):
            right_sides = [ast.unparse(operand) for operand in node.comparators]
            if right_sides == ["None"]:
                return ast.Compare(self.visit(node.left), node.ops, node.comparators)
        if any(isinstance(op, ast.Is | ast.IsNot | ast.In | ast.NotIn) for op in node.ops):
            self._refuse()

        left = self._call_guard("comparand", node.left)
        others = [self._call_guard("comparand", operand) for operand in node.comparators]
        return ast.Compare(left, node.ops, others)

    def _visit_index(self, node: ast.expr) -> ast.expr:
        """Rewrite an index, a slice or a tuple of them, so that only whole numbers are taken."""
        if isinstance(node, ast.Slice):
            parts = (node.lower, node.upper, node.step)
            return ast.Slice(*(None if part is None else self._visit_index(part) for part in parts))
        if isinstance(node, ast.Tuple):
            return ast.Tuple(list(map(self._visit_index, node.elts)), ast.Load())
        is_literal = ast.unparse(node).lstrip("-").isdecimal()
        return node if is_literal else self._call_guard("index", node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        """Rewrite `x[i]`, with its index guarded."""
        return ast.Subscript(self.visit(node.value), self._visit_index(node.slice), node.ctx)

    def _is_on_self(self, node: ast.expr) -> bool:
        """Whether an expression has the form `self.name`."""
        return isinstance(node, ast.Attribute) and ast.unparse(node.value) == self._self_name

    def _is_external(self, node: ast.expr) -> bool:
        """Whether an expression is a name, dotted or not, from outside the function."""
        if isinstance(node, ast.Attribute):
            return self._is_external(node.value)
        return isinstance(node, ast.Name) and node.id not in self._code.co_varnames

    def _resolve_external(self, node: ast.expr) -> object:
        """Look up a name from outside the function, and freeze its value in the program.

        It may be a global, a built-in, a variable of an enclosing function, or a member of a module
        or class that is one of those.
        """
        if isinstance(node, ast.Attribute):
            owner = self._resolve_external(node.value)
            if not (isinstance(owner, ModuleType | type) and hasattr(owner, node.attr)):
                self._refuse()
            return self._program.freeze(partial(getattr, owner, node.attr))

        name = ast.unparse(node)
        cells = dict(zip(self._code.co_freevars, self._function.__closure__ or (), strict=True))
        if name in cells:
            return self._program.freeze(lambda: cells[name].cell_contents)

        # An undefined name gives this rewriter, which is refused as a constant and as a function.
        scope = self._function.__globals__
        return self._program.freeze(lambda: scope.get(name, vars(builtins).get(name, self)))

    def _visit_external_constant(self, node: ast.Name | ast.Attribute) -> ast.expr:
        """Replace a name from outside the function with its value, which must be a constant."""
        if not isinstance(node.ctx, ast.Load):
            self._refuse()
        value = self._resolve_external(node)
        if not is_constant(value):
            self._refuse()
        return self._add_global(value)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Let a variable through if it is sure to be set. A bare `self` is refused."""
        if self._is_external(node):
            return self._visit_external_constant(node)
        if isinstance(node.ctx, ast.Store):
            self._assigned.add(node.id)
        if node.id == self._self_name or node.id not in self._assigned:
            self._refuse()
        return node

    def _visit_on_self(self, node: ast.Attribute, is_called: bool = False) -> ast.expr:
        """Rewrite `self.name`, and add that method, property or attribute to the program."""
        program = self._program
        name = node.attr
        if name.startswith("__") and not name.endswith("__"):  # Python mangles private names.
            class_name = self._code.co_qualname.split(".")[-2]
            name = f"_{class_name.lstrip('_')}{name}"

        if program.add_member(name):
            # A method may only be called, and a property only read.
            member, _ = program.members[name]
            if is_called == isinstance(member, property) or isinstance(node.ctx, ast.Store):
                self._refuse()
        elif is_called:
            self._refuse()
        else:
            program.attributes[name] = None
            if isinstance(node.ctx, ast.Store):
                self._assigned.add(f".{name}")
            if f".{name}" not in self._assigned:
                program.read_before_set.add(name)
        return ast.Attribute(node.value, field_name(name), node.ctx)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """Rewrite `self.name`, an outside constant, or an array's `size`, `shape` or `T`."""
        if self._is_on_self(node):
            return self._visit_on_self(node)
        if self._is_external(node):
            return self._visit_external_constant(node)
        if node.attr not in ("size", "shape", "T") or isinstance(node.ctx, ast.Store):
            self._refuse()
        return ast.Attribute(self.visit(node.value), node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Rewrite a call of a function, or of a method of `self` or an array. Refuse keywords."""
        called = node.func
        if node.keywords:
            self._refuse()
        if isinstance(called, ast.Attribute) and self._is_on_self(called):
            method = self._visit_on_self(called, is_called=True)
            return ast.Call(method, list(map(self.visit, node.args)), [])
        if self._is_external(called):
            return self._visit_function_call(self._resolve_external(called), node.args)

        # What is left is an array's method. NumPy has a function median, but no such method.
        if not isinstance(called, ast.Attribute) or called.attr == "median":
            self._refuse()
        guard = function_guard(_ARRAY_METHODS.get(called.attr))
        return self._call(guard, *map(self.visit, (called.value, *node.args)))

    def _visit_function_call(self, function: object, args: Sequence[ast.expr]) -> ast.expr:
        """Rewrite a call of a function that has a guard, is the user's own, or is compiled."""
        if function is range:
            return self._call(range, *(self._call_guard("index", arg) for arg in args))

        guard = function_guard(function)
        arguments = list(map(self.visit, args))
        if (function is min or function is max) and len(arguments) > 2:
            nested_calls: ast.expr = reduce(partial(self._call, guard), arguments)
            return nested_calls
        if isinstance(function, Dispatcher):
            return self._call(function, *arguments)
        if (
            guard is None
            and isinstance(function, FunctionType)
            and not function.__module__.startswith(("numpy", "pandas", "scipy"))
        ):
            return self._call(self._program.add_function(function, has_self=False), *arguments)
        return self._call(guard, *arguments)


def describe_unsafe_line(path: str, line: int) -> str:
    """Write the reason for not compiling a class, quoting the line that stands in the way."""
    code = linecache.getline(path, line).strip()
    return f"{Path(path).name}, line {line} ({code}) is not among what is safe to compile"
