"""Process-wide memory settings that suit this program's work. Importing the library never changes them."""

import atexit
import gc
import sys

# The parameter numbers of M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, for glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_memory() -> None:
    # Imports create many objects that live until the exit. Searching them for reference cycles, as they are created and
    # again at the exit, would take a tenth of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        import ctypes

        # Otherwise glibc returns each large temporary array to the system, and the next one causes page faults.
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 256 << 20)
