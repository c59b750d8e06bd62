"""Both sides of an `if` in one pass, for a function with a branch in each cell of a loop.

Such a function has too many ways through it to trace one by one. So its source is rewritten:

    if test: BODY             for side in fork(test, the names that are assigned):
    else: ORELSE       into       if side.is_true: BODY
                                  else: ORELSE
                                  names = side.leave()

For a traced test both sides run from the same start, and all that they assign is then merged by
selections. An `if` that does anything but assign is left as it is.
"""

import ast
import copy
import dis
import inspect
import linecache
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msll_large.model._symbols import Symbol, Vector, known
from msll_large.model._tape import Tape, Untraceable

RUNTIME = "__branches__"  # the global name under which rewritten code finds its `Runtime`
_RESULT = "__result__"
_UNBOUND: Any = object()


def _merged_value(test: Any, if_true: Any, if_false: Any) -> Any:
    if if_true is if_false or if_false is _UNBOUND:
        return if_true
    if if_true is _UNBOUND:
        return if_false
    if type(if_true) in (tuple, list) and type(if_false) is type(if_true):
        pairs = zip(if_true, if_false, strict=True)
        return type(if_true)(_merged_value(test, *pair) for pair in pairs)
    result = np.where(test, if_true, if_false)
    if isinstance(result, Vector):  # a write to it would have had to reach one of the two
        result.ids.flags.writeable = False
    elif isinstance(result, Symbol):
        sides = if_true, if_false
        result.is_python = all(
            getattr(v, "is_python", type(v) in (bool, int, float)) for v in sides
        )
    return result


def _read(getter: Callable[[], Any]) -> Any:
    try:
        return getter()
    except NameError:
        return _UNBOUND


def _contents(writes: list[tuple[Any, Any, Any]]) -> list[Any]:
    return [copy.copy(container[key]) for container, key, _ in writes]


class _Fork:
    """One execution of a rewritten `if`. It stands for the side that is running."""

    def __init__(self, tape: Tape, test: Any, getters: tuple[Callable[[], Any], ...]) -> None:
        self._tape, self._test, self._getters = tape, test, getters
        self._is_traced = isinstance(test, Symbol) and test.size == 1 and known(test) is None
        self.is_true = self._is_traced or bool(test)

    def __iter__(self) -> Iterator["_Fork"]:
        if self._is_traced:
            self._before, self._outer = list(map(_read, self._getters)), self._tape.journal
            if any(isinstance(value, list | np.ndarray) for value in self._before):
                raise Untraceable("it changes a list or a constant array in a branch")
            self._tape.journal = []
            yield self
            self.is_true = False
        yield self

    def _write(self, writes: list[tuple[Any, Any, Any]], values: list[Any]) -> None:
        for (container, key, _), value in zip(writes, values, strict=True):
            container[key] = value

    def _undo(self, writes: list[tuple[Any, Any, Any]]) -> None:
        self._write(writes[::-1], [old for _, _, old in reversed(writes)])

    def leave(self) -> list[Any]:
        """What the assigned names hold from here on."""
        values, tape = list(map(_read, self._getters)), self._tape
        if not self._is_traced:
            return values
        writes, tape.journal = tape.journal or [], None
        if self.is_true:
            self._true_side = values, writes, _contents(writes)
            self._undo(writes)
            tape.journal = []
            return self._before
        true_values, true_writes, true_contents = self._true_side
        both = true_writes + writes
        if_false = _contents(both)
        self._undo(writes)
        if self._outer is not None:
            self._outer += [
                (*write[:2], old) for write, old in zip(both, _contents(both), strict=True)
            ]
        self._write(true_writes, true_contents)
        test = self._test.reshape(())
        pairs = zip(_contents(both), if_false, strict=True)
        self._write(both, [_merged_value(test, *pair) for pair in pairs])
        tape.journal = self._outer
        return [_merged_value(test, *pair) for pair in zip(true_values, values, strict=True)]


class _Noted:
    """A list, or the like, whose changes within a fork are noted. A Vector notes its own."""

    def __init__(self, tape: Tape, container: Any) -> None:
        self._tape, self._container = tape, container

    def __getitem__(self, key: Any) -> Any:
        return self._container[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        assert self._tape.journal is not None
        self._tape.journal.append((self._container, key, copy.copy(self._container[key])))
        self._container[key] = value


class Runtime:
    """What rewritten code calls."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def fork(self, test: Any, *getters: Callable[[], Any]) -> _Fork:
        return _Fork(self._tape, test, getters)

    def noted(self, container: Any) -> Any:
        is_needed = self._tape.journal is not None and not isinstance(container, Vector)
        return _Noted(self._tape, container) if is_needed else container

    def choose(self, test: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        result = [_UNBOUND]
        for side in self.fork(test, lambda: result[0]):
            result[0] = if_true() if side.is_true else if_false()
            result[:] = side.leave()
        return result[0]


def _call(method: str, *args: ast.expr) -> ast.Call:
    return ast.Call(
        ast.Attribute(ast.Name(RUNTIME, ast.Load()), method, ast.Load()), list(args), []
    )


def _delayed(value: ast.expr) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), value)


def _as_test(test: ast.expr) -> ast.expr:
    """With `and`, `or`, `not` and chained comparisons as choices, which need no truth value."""
    true, false = ast.Constant(True), ast.Constant(False)
    if isinstance(test, ast.Compare) and len(test.ops) > 1:
        links = zip([test.left, *test.comparators], test.ops, test.comparators, strict=False)
        test = ast.BoolOp(ast.And(), [ast.Compare(a, [relation], [b]) for a, relation, b in links])
    if isinstance(test, ast.UnaryOp) and isinstance(test.op, ast.Not):
        return _call("choose", _as_test(test.operand), _delayed(false), _delayed(true))
    if not isinstance(test, ast.BoolOp):
        return test
    result: ast.expr = true if isinstance(test.op, ast.And) else false
    for value in reversed(test.values):
        sides = (result, false) if isinstance(test.op, ast.And) else (true, result)
        result = _call("choose", _as_test(value), *map(_delayed, sides))
    return result


def _holds(statements: list[ast.stmt], kind: type) -> bool:
    """Whether a statement of this kind is among these, or in their `if`s."""
    return any(
        isinstance(each, kind)
        or (isinstance(each, ast.If) and _holds(each.body + each.orelse, kind))
        for each in statements
    )


def _without_exits(statements: list[ast.stmt], kind: type) -> list[ast.stmt]:
    """Without the `return`s or `continue`s in their `if`s: what follows moves into the sides."""
    for k, each in enumerate(statements):
        if isinstance(each, kind):
            value = getattr(each, "value", None) or ast.Constant(None)
            return [*statements[:k], ast.Assign([ast.Name(_RESULT, ast.Store())], value)]
        if isinstance(each, ast.If) and _holds([each], kind):
            rest = statements[k + 1 :]
            sides = (side + copy.deepcopy(rest) for side in (each.body, each.orelse))
            return [*statements[:k], ast.If(each.test, *(_without_exits(s, kind) for s in sides))]
    return [*statements, ast.Assign([ast.Name(_RESULT, ast.Store())], ast.Constant(None))]


def _appended_to(statements: list[ast.stmt]) -> str | None:
    """The name of the list to which every way through these statements appends last."""
    match statements[-1:]:
        case [ast.Expr(ast.Call(ast.Attribute(ast.Name(name), "append"), [_]))]:
            return name
        case [ast.If(_, body, orelse)] if _appended_to(body) == _appended_to(orelse):
            return _appended_to(body)
    return None


def _assign_instead_of_appending(statements: list[ast.stmt]) -> None:
    last: Any = statements[-1]
    if isinstance(last, ast.If):
        _assign_instead_of_appending(last.body)
        _assign_instead_of_appending(last.orelse)
    else:
        statements[-1] = ast.Assign([ast.Name(_RESULT, ast.Store())], last.value.args[0])


def _only_assigns(node: ast.If) -> bool:
    allowed = ast.Assign, ast.AugAssign, ast.AnnAssign, ast.Pass, ast.If, ast.For
    return not any(
        (isinstance(each, ast.stmt) and not isinstance(each, allowed))
        or (isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store))
        for each in ast.walk(node)
    )


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._count = 0

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        if any(isinstance(each, ast.If) and _holds([each], ast.Return) for each in node.body):
            returned = ast.Return(ast.Name(_RESULT, ast.Load()))
            node.body = [*_without_exits(node.body, ast.Return), returned]
        return self.generic_visit(node)

    def visit_For(self, node: ast.For) -> ast.AST:
        if _holds(node.body, ast.Continue):
            node.body = _without_exits(node.body, ast.Continue)
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Store):
            node.value = _call("noted", node.value)
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        return _call("choose", _as_test(node.test), _delayed(node.body), _delayed(node.orelse))

    def visit_If(self, node: ast.If) -> Any:
        after = []
        if target := _appended_to([node]):
            _assign_instead_of_appending([node])
            after = ast.parse(f"{target}.append({_RESULT})").body
        stores = (each for each in ast.walk(node) if isinstance(getattr(each, "ctx", 0), ast.Store))
        names = ", ".join(sorted({each.id for each in stores if isinstance(each, ast.Name)}))
        is_simple = _only_assigns(node)
        self.generic_visit(node)
        if not is_simple:
            return [node, *after]
        self._count += 1
        side = f"__side{self._count}__"
        loop: Any = ast.parse(
            f"for {side} in 0:\n  if {side}.is_true: pass\n  [{names}] = {side}.leave()"
        ).body[0]
        for each in ast.walk(loop):
            ast.copy_location(each, node.test)
        getters = (_delayed(ast.Name(name, ast.Load())) for name in names.split(", ") if name)
        loop.iter = _call("fork", _as_test(node.test), *getters)
        loop.body[0].body, loop.body[0].orelse = node.body, node.orelse
        return [loop, *after]


def _compiled(definition: Any, like: types.CodeType) -> types.CodeType:
    """The code of a `def` or a `lambda`, with the free variables of `like`."""
    outer: Any = ast.parse(f"def __outer__({', '.join(like.co_freevars)}): pass")
    outer.body[0].body = [
        ast.Expr(definition) if isinstance(definition, ast.Lambda) else definition
    ]
    if like.co_name not in like.co_freevars and not isinstance(definition, ast.Lambda):
        outer.body[0].body.insert(0, ast.Global([like.co_name]))
    code = compile(ast.fix_missing_locations(outer), like.co_filename, "exec", dont_inherit=True)
    for _ in range(2):
        code = [each for each in code.co_consts if isinstance(each, types.CodeType)][-1]
    return code


def _fingerprint(code: types.CodeType) -> list[Any]:
    """What the code computes, leaving out what depends on how its module was compiled."""
    kinds = "BINARY_OP", "COMPARE_OP", "LOAD_CONST", "LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL"
    values = (each.argval for each in dis.get_instructions(code) if each.opname.startswith(kinds))
    return [_fingerprint(each) if isinstance(each, types.CodeType) else each for each in values]


def merged(function: types.FunctionType) -> types.CodeType:
    """The function's rewritten code; or its own, if its source is missing or has changed."""
    code = function.__code__
    try:
        module = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except SyntaxError:
        return code
    for node in ast.walk(module):
        if not isinstance(node, ast.FunctionDef | ast.Lambda):
            continue
        first_line = min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])
        if first_line != code.co_firstlineno:
            continue
        if any(isinstance(each, ast.Global | ast.Nonlocal) for each in ast.walk(node)):
            return code
        is_generator = code.co_flags & inspect.CO_GENERATOR
        if not is_generator and _fingerprint(_compiled(node, code)) == _fingerprint(code):
            return _compiled(_Rewriter().visit(node), code)
    return code
