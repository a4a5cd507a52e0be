"""Keep BLAS on one thread during a solve.

The dense blocks inside a sparse factorisation are too small to share out, and idle BLAS threads
spin on the other cores: with them a large fit takes about a quarter longer.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import casadi as ca
import threadpoolctl


class _CasadiOpenBLAS(threadpoolctl.OpenBLASController):
    filename_prefixes = ("libcasadi-tp-openblas",)


@cache
def _controller() -> Any:
    ca.has_nlpsol("ipopt")  # loads the plugin, and its BLAS with it
    threadpoolctl.register(_CasadiOpenBLAS)
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")
