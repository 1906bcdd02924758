"""Turns an emitting function into a compiled numba function that is cached on disk.

    @kernel()
    def scale(emit: Emitter, y: Reals, a: Vector, vectors: Index) -> None:
        with emit.loop(vectors) as i:
            y[i] = a * y[i]

    scale.compiled(Simd("float64", 4))(y, 0.5, y.size // 4)

The annotations give the signature: flat arrays for `Reals` and `Indices`, an int for `Index`, and
for `Vector` a float that fills all lanes. Keyword-only arguments are fixed at compile time.
"""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

import cstardb_compute
from cstardb_compute.schema.footprint import VECTORS
from cstardb_compute.simd.disk_cache import cache_on_disk
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.host import Simd, compilation_target
from cstardb_compute.simd.memory import Indices, OtherReals, Reals
from cstardb_compute.simd.values import Index, Vector

Body = Callable[..., Sequence[Vector] | None]
Compiled = Callable[..., tuple[float, ...]]


class Kernel:
    def __init__(self, body: Body, sums: int) -> None:
        self.body = body
        self.sums = sums
        parameters = list(inspect.signature(body).parameters.values())[1:]
        self.parameter_kinds = [p.annotation for p in parameters if p.kind is not p.KEYWORD_ONLY]

    def compiled(self, simd: Simd, **fixed: int) -> Compiled:
        name = self._register(simd, fixed)
        if name not in _COMPILED:
            dispatcher = self._compile(name, simd, use_cache=True)
            _COMPILED[name] = lambda *arguments: dispatcher(arguments)
        return _COMPILED[name]

    def assembly(self, simd: Simd, **fixed: int) -> str:
        """The machine code as text. This compiles afresh, since the cache keeps only the binary."""
        dispatcher = self._compile(self._register(simd, fixed), simd, use_cache=False)
        return str(dispatcher.inspect_asm(dispatcher.signatures[0]))

    def _register(self, simd: Simd, fixed: dict[str, int]) -> str:
        options = "".join(f"_{key}{int(value)}" for key, value in sorted(fixed.items()))
        name = f"{self.body.__name__}_{simd.precision}x{simd.width}{options}"
        if _VARIANTS.setdefault(name, (self, simd, fixed))[0] is not self:
            raise TypeError(f"two kernels are called {self.body.__name__}")
        return name

    def _compile(self, name: str, simd: Simd, use_cache: bool) -> Any:
        def entry(arguments: tuple[Any, ...]) -> Any:
            return _expand(name, arguments)

        # numba names cache files after the function. One file for each variant means that ranks racing
        # to fill the cache write identical files, and the digest retires code whose source has changed.
        entry.__qualname__ = f"{name}_{_build_digest()}"
        numba_types = {
            Reals: getattr(types, simd.precision)[::1],
            OtherReals: (types.float32 if simd.precision == "float64" else types.float64)[::1],
            Indices: types.int32[::1],
            Index: types.int64,
            Vector: types.float64,
        }
        signature = (types.Tuple([numba_types[kind] for kind in self.parameter_kinds]),)
        dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True)(entry)
        if use_cache:
            cache_on_disk(dispatcher)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher


_VARIANTS: dict[str, tuple[Kernel, Simd, dict[str, int]]] = {}
_COMPILED: dict[str, Compiled] = {}


def kernel(sums: int = 0) -> Callable[[Body], Kernel]:
    """The body returns `sums` vectors; the compiled function returns the sum over the lanes of each."""
    return lambda body: Kernel(body, sums)


@cache
def _build_digest() -> str:
    digest = hashlib.sha256(repr((compilation_target(), numba.__version__, VECTORS)).encode())
    for package in ("simd", "gauge", "dirac", "multigrid"):
        for source in sorted((Path(cstardb_compute.__file__).parent / package).glob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _typed_expansion(typing_context: Any, name: Any, arguments: Any) -> Any:
    if not isinstance(name, types.StringLiteral):
        return None
    source, simd, fixed = _VARIANTS[name.literal_value]
    result_type = types.Tuple([types.float64] * source.sums)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = Emitter(builder, simd)

        def wrap(kind: type, numba_type: Any, value: Any) -> Reals | Indices | Index | Vector:
            if kind is Index:
                return Index(builder, value)
            if kind is Vector:
                return emit.broadcast(value)
            data = context.make_array(numba_type)(context, builder, value).data
            if kind is Indices:
                return Indices(builder, data)
            return Reals(builder, data, ir.VectorType(context.get_data_type(numba_type.dtype), simd.width))

        wrapped = map(wrap, source.parameter_kinds, arguments, cgutils.unpack_tuple(builder, values[1]))
        sums = source.body(emit, *wrapped, **fixed) or ()
        return context.make_tuple(builder, result_type, [emit.sum_of_lanes(vector) for vector in sums])

    return result_type(name, arguments), generate


_expand = intrinsic(prefer_literal=True)(_typed_expansion)
