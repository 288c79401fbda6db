"""A training worker keeps its freed memory for its next batch."""

import ctypes
import platform

# From glibc's malloc.h.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


def reuse_freed_memory() -> None:
    """Stop glibc from handing large blocks back to the kernel, which zeroes them for every step.

    It lasts for the process, so it is never for a caller's own program. Nor is it for mapping, where it
    raises the peak by half.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)  # The most that it accepts.
        mallopt(_TRIM_THRESHOLD, 2**30)
        mallopt(_TOP_PAD, 2**26)  # A thread's heaps are this large, and a smaller pad lets them go.
