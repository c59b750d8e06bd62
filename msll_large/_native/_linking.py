"""Calls from one kernel to another that is compiled, and cached, only when it is first reached.

It works like a dynamic linker. Each call site keeps the callee's address, which starts as null.
The first call asks Python for it, by the callee's name and the types of its arguments.
"""

import hashlib
import importlib
import pickle
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, serialize, types
from numba.core.typing import signature as signature_of
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class Deferred:
    """Stands for a function in the kernels that call it. They must pass arguments by position."""

    def __init__(self, function: Callable[..., Any], dispatcher: Any, returns: Any) -> None:
        self.__name__, self.__doc__ = function.__name__, function.__doc__
        self.home, self.dispatcher, self.returns = function.__module__, dispatcher, returns

        class Template(AbstractTemplate):
            key = self

            def generic(self, given: Any, keywords: Any) -> Any:
                return signature_of(returns, *map(types.unliteral, given))

        infer_global(self, types.Function(Template))
        lower_builtin(self, types.VarArg(types.Any))(self._emit_call)

    def __call__(self, *args: Any) -> Any:
        raise TypeError(f"{self.__name__} can only be called from a kernel")

    def address(self, argument_types: tuple[Any, ...]) -> int:
        self.dispatcher.compile(signature_of(self.returns, *argument_types))
        compiled = self.dispatcher.overloads[argument_types]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def _emit_call(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        request = serialize.dumps((self.home, self.__name__, tuple(signature.args)))
        name = f"address_of_{self.__name__}_{hashlib.sha256(request).hexdigest()[:16]}"
        slot = builder.module.globals.get(name)
        if slot is None:
            slot = ir.GlobalVariable(builder.module, cgutils.voidptr_t, name)
            slot.linkage, slot.initializer = "common", cgutils.voidptr_t(None)
        with builder.if_then(cgutils.is_null(builder, builder.load(slot)), likely=False):
            builder.store(_emit_lookup(context, builder, request), slot)
        callee = builder.bitcast(builder.load(slot), kind.as_pointer())
        args = [slimmed(context, builder, *each) for each in zip(signature.args, args, strict=True)]
        status, result = context.call_conv.call_function(
            builder, callee, signature.return_type, signature.args, args
        )
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result


def slimmed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value, with each contiguous array in it rebuilt from its address and shape.

    A callee that is compiled apart might read any field of its arguments. This way the callers
    above it need not hand down the other fields.
    """
    if isinstance(kind, types.BaseTuple):
        parts: Any = kind
        for i, part in enumerate(parts):
            item = slimmed(context, builder, part, builder.extract_value(value, i))
            value = builder.insert_value(value, item, i)
        return value
    if not isinstance(kind, types.Array) or kind.layout != "C":
        return value
    given, array = context.make_array(kind)(context, builder, value), context.make_array(kind)
    shape = cgutils.unpack_tuple(builder, given.shape)
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    rebuilt = array(context, builder)
    context.populate_array(
        rebuilt, data=given.data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return rebuilt._getvalue()


def _emit_lookup(context: Any, builder: Any, request: bytes) -> Any:
    """Emit `look_up(request)`. If that raises, so does the kernel."""
    api = context.get_python_api(builder)
    gil = api.gil_ensure()
    name = context.insert_const_string(builder.module, __name__)
    importer = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(api.pyobj, [name.type]), "PyImport_ImportModule"
    )
    module = builder.call(importer, [name])
    found = cgutils.alloca_once_value(builder, module)
    with builder.if_then(cgutils.is_not_null(builder, module)):
        contents = context.insert_const_bytes(builder.module, request)
        text = api.bytes_from_string_and_size(contents, cgutils.intp_t(len(request)))
        builder.store(api.call_method(module, look_up.__name__, [text]), found)
        api.decref(text)
        api.decref(module)
    number = builder.load(found)
    with builder.if_then(cgutils.is_null(builder, number), likely=False):
        api.gil_release(gil)
        context.call_conv.return_exc(builder)
    address = api.long_as_voidptr(number)
    api.decref(number)
    api.gil_release(gil)
    return address


def look_up(request: bytes) -> int:
    """The address of a deferred function, which is loaded or compiled now."""
    home, name, argument_types = pickle.loads(request)
    callee: Deferred = getattr(importlib.import_module(home), name)
    return callee.address(argument_types)
