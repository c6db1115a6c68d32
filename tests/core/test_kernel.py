import errno
import importlib.util
import sys

import numba
import numpy as np
import pytest
from numba.core import caching

from beam_sketch.core._kernel import cgutils, kernel, leading_zeros, rtsys


def test_a_kernel_works_where_no_cache_folder_is_writable(monkeypatch):
    def refuse(self):
        raise OSError("read-only")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)

    def double(number):
        return 2 * number

    compiled = kernel(double)
    assert compiled(21) == 42
    assert isinstance(compiled._cache, caching.NullCache)


HELPER = """
from beam_sketch.core._kernel import inline_kernel

FACTOR = 3

@inline_kernel
def scale(number):
    return number * FACTOR + 1
"""
KERNEL = """
from beam_sketch.core._kernel import kernel
from cached_helper import scale

@kernel
def compute(number):
    return scale(number)
"""


@pytest.fixture
def start_process(tmp_path, monkeypatch):
    """Import a kernel and its helper afresh, with a cache that lasts from one call to the next."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def start(helper=HELPER):
        for name, source in (("cached_helper", helper), ("cached_kernel", KERNEL)):
            (path := tmp_path / f"{name}.py").write_text(source)
            spec = importlib.util.spec_from_file_location(name, path)
            monkeypatch.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        return module.compute

    return start


def test_an_unchanged_kernel_is_loaded_for_each_of_its_types(start_process):
    for loaded in (0, 2):
        compute = start_process()
        assert (compute(2), compute(0.5)) == (7, 2.5)
        assert compute.stats.cache_hits.total() == loaded


@pytest.mark.parametrize(("old", "new", "right"), [("+ 1", "- 1", 5), ("= 3", "= 4", 9)])
def test_an_upgrade_of_a_helper_or_a_constant_is_compiled(start_process, old, new, right):
    assert start_process()(2) == 7
    assert start_process(HELPER.replace(old, new))(2) == right


def zero_the_machine_code(data):
    start = data.index(b"\x7fELF") + 64 if b"\x7fELF" in data else len(data) // 4
    return data[:start] + bytes(200) + data[start + 200 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbi", lambda _: b""), ("*.nbc", lambda data: data[:99]), ("*.nbc", zero_the_machine_code)],
    ids=["empty index", "cut short", "zeroed"],
)
def test_a_damaged_cache_costs_one_compilation(start_process, tmp_path, files, damage):
    start_process()(2)
    (path,) = (tmp_path / "cache").rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    for loaded in (0, 1):
        compute = start_process()
        assert compute(2) == 7
        assert compute.stats.cache_hits.total() == loaded


def test_a_disk_that_fills_during_an_upgrade_never_brings_back_the_old_kernel(
    start_process, monkeypatch
):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert start_process()(2) == 7
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", fail)
    assert [start_process(HELPER.replace("= 3", "= 4"))(2) for _ in range(2)] == [9, 9]


@kernel
def zeros_before(word):
    return leading_zeros(word)


def test_the_internals_of_numba_that_we_use_are_there():
    """If this fails, a release of Numba has changed them: mend `core/_kernel.py`."""
    used = "alloca_once", "alloca_once_value", "raw_memcpy", "is_null", "for_range_slice"
    assert [name for name in (*used, "true_bit", "false_bit") if not hasattr(cgutils, name)] == []
    assert hasattr(cgutils._StructProxy, "_getvalue"), "value_of needs another way"
    assert hasattr(rtsys, "initialize"), "a cached kernel needs another way to its runtime"
    assert zeros_before(np.uint64(5)) == 61
