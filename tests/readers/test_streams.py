"""zstd files whose window is larger than Arrow will allocate."""

import pytest
import zstandard

from tests.readers.reading import read, refusal, write


def long_zstd(data, window_log):
    wanted = zstandard.ZstdCompressionParameters(window_log=20, write_content_size=False)
    packer = zstandard.ZstdCompressor(compression_params=wanted).compressobj()
    frame = bytearray(packer.compress(data) + packer.flush())
    frame[5] = (window_log - 10) << 3  # A frame may state a larger window than it uses.
    return bytes(frame)


@pytest.mark.parametrize("window_log", [28, 31])
def test_zstd_with_a_long_window(tmp_path, window_log):
    body = b"".join(b"%d,%d\n" % (n, n * n) for n in range(3000))
    packed = long_zstd(b"n,m\n" + body, window_log) + long_zstd(body, window_log)
    rows = [(str(n), str(n * n)) for n in range(3000)]
    assert read(write(tmp_path, packed, "data.csv.zst")).rows == rows * 2
    assert "middle of a zstd frame" in refusal(write(tmp_path, packed[:-30], "cut.zst"))
    assert "cannot read" in refusal(write(tmp_path, packed + b"rubbish!", "more.zst"))


def test_a_zstd_window_over_the_limit(tmp_path):
    assert "limit of 2 GiB" in refusal(write(tmp_path, long_zstd(b"a\n", 32), "data.zst"))
