"""The few LAPACK and BLAS routines that work in place, called so that other threads can run meanwhile.

SciPy's Python wrappers hold the interpreter's lock, and NumPy has no triangular solve. These are the same routines,
by the addresses that SciPy publishes for compiled code. Each takes C-ordered lower factors, one for each chain, which
LAPACK sees as Fortran-ordered upper ones.
"""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from types import ModuleType

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from chibhs.arrays import Floats

_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _routine(library: ModuleType, name: str) -> Callable[..., None]:
    capsule = library.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None)(_address_of(capsule, _signature_of(capsule)))


_potrf, _trtri = _routine(cython_lapack, "dpotrf"), _routine(cython_lapack, "dtrtri")
_trsv, _trsm = _routine(cython_blas, "dtrsv"), _routine(cython_blas, "dtrsm")
_Integer = ctypes.c_int if b", int *" in _signature_of(cython_lapack.__pyx_capi__["dpotrf"]) else ctypes.c_int64
_UNIT = ctypes.byref(ctypes.c_double(1.0))


@cache
def _integer(value: int) -> object:
    return ctypes.byref(_Integer(value))


def _addresses(array: Floats, *shape: int) -> tuple[ctypes.c_void_p, ...]:
    """Return the address of each chain's part. The routines check nothing, so the layout is checked here."""
    if array.shape != shape or array.dtype != np.float64 or not array.flags.c_contiguous:
        raise ValueError(f"LAPACK needs contiguous doubles of shape {shape}, not {array.dtype} of {array.shape}.")
    return _pointers(array.ctypes.data, array.nbytes, shape[0])


# A sweep uses only a few blocks of memory, and the bound keeps the addresses of freed ones from piling up.
@lru_cache(maxsize=64)
def _pointers(first: int, length: int, count: int) -> tuple[ctypes.c_void_p, ...]:
    """These are cached, since sweeps reuse their memory, and making a pointer costs as much as a small solve."""
    return tuple(map(ctypes.c_void_p, range(first, first + length, length // count if length else 1)))


def factorise(matrices: Floats) -> None:
    """Overwrite each lower triangle with its Cholesky factor. Where there is none, the first entry becomes 0."""
    chains, size, _ = matrices.shape
    order, status = _integer(size), _Integer()
    outcome = ctypes.byref(status)
    for chain, matrix in enumerate(_addresses(matrices, chains, size, size)):
        _potrf(b"U", order, matrix, order, outcome)
        if status.value:
            matrices[chain, 0, 0] = 0.0


def invert_factors(factors: Floats) -> None:
    """Overwrite each lower triangle L of `factors`, which is (chains, size, size), with L^-1."""
    chains, size, _ = factors.shape
    order, outcome = _integer(size), ctypes.byref(_Integer())
    for factor in _addresses(factors, chains, size, size):
        _trtri(b"U", b"N", order, factor, order, outcome)


def solve_transposed(factors: Floats, vectors: Floats) -> None:
    """Overwrite each row b of `vectors`, which is (chains, size), with L^-T b."""
    chains, size = vectors.shape
    order, stride = _integer(size), _integer(1)
    for factor, vector in zip(_addresses(factors, chains, size, size), _addresses(vectors, chains, size), strict=True):
        _trsv(b"U", b"N", b"N", order, factor, order, vector, stride)


def solve_blocks(factors: Floats, blocks: Floats, transposed: bool) -> None:
    """Overwrite each row b of `blocks`, which is (chains, count, size), with L^-1 b, or if `transposed` L^-T b."""
    chains, count, size = blocks.shape
    order, width, form = _integer(size), _integer(count), b"N" if transposed else b"T"
    pairs = zip(_addresses(factors, chains, size, size), _addresses(blocks, chains, count, size), strict=True)
    for factor, block in pairs if blocks.size else ():
        _trsm(b"L", b"U", form, b"N", order, width, _UNIT, factor, order, block, order)
