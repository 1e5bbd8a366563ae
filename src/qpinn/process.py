"""Settings of a whole process that suit this program's work. Importing the library never changes them."""

import atexit
import gc
import sys

# The numbers of glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_memory() -> None:
    # Imports make many objects that live to the end. Searching them for cycles, as they come and again at the exit,
    # would be a tenth of a short command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        import ctypes

        # Otherwise glibc hands each large temporary array back to the system, and faults it in again for the next.
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 256 << 20)
