from numba.core import caching

from beam_sketch.core._kernel import kernel


def test_a_kernel_works_where_no_cache_folder_is_writable(monkeypatch):
    def refuse(self):
        raise OSError("read-only")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)

    def double(number):
        return 2 * number

    compiled = kernel(double)
    assert compiled(21) == 42
    assert isinstance(compiled._cache, caching.NullCache)
