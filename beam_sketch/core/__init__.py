"""Internals shared by every layer: keys, weights, the sketch protocol, the stored format."""

import builtins
import sys

# A Flink TaskManager's Python worker replaces `print` with a method. Numba, as it loads, looks
# `print` up in the module that the function names, and fails unless it is there.
_print_module = sys.modules.get(getattr(builtins.print, "__module__", ""))
if _print_module is not None:
    vars(_print_module).setdefault(getattr(builtins.print, "__name__", "print"), builtins.print)
