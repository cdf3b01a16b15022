"""What makes a run reproducible: its random stream, and one BLAS thread."""

import hashlib
import secrets
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 - its own BLAS must be loaded before the libraries are listed.
from threadpoolctl import ThreadpoolController

from chibhs.errors import require_whole


def resolve_seed(seed: int | None) -> int:
    """The seed given, or a fresh one that the result can report."""
    if seed is None:
        return secrets.randbelow(2**31)
    return require_whole("seed", seed, 0)


def random_stream(seed: int, *labels: str) -> np.random.Generator:
    """A stream that depends on the seed and on what it is for, and on nothing else."""
    digest = hashlib.sha256(repr(labels).encode("utf-8", "backslashreplace")).digest()
    return np.random.Generator(np.random.PCG64([int.from_bytes(digest[:16], "little"), seed]))


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Threads slow small factorisations down, and change their rounding with the number of cores."""
    limit: AbstractContextManager[object] = _libraries().limit(limits=1, user_api="blas")
    return limit
