import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.localfilesystem import LocalFileSystem

from tests.readers.reading import read, refusal, shrink, write

TEXT = b"k,n\n" + b"".join(b"key%d,%d\n" % (n, n) for n in range(200))
ROWS = [(f"key{n}", str(n)) for n in range(200)]


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKED = {
    "gz": gzip.compress(TEXT[:99]) + gzip.compress(TEXT[99:]),
    "zst": b"".join(pa.compress(part, "zstd", asbytes=True) for part in (TEXT[:99], TEXT[99:])),
    "bz2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": zipped({"in/data.csv": TEXT, "__MACOSX/in/._data.csv": b"\0", "in/.DS_Store": b"\0"}),
}


@pytest.mark.parametrize("packing", PACKED)
def test_packed_files_are_known_by_content(tmp_path, packing):
    assert read(write(tmp_path, PACKED[packing], f"data.csv.{packing}")).rows == ROWS
    assert read(write(tmp_path, PACKED[packing], "download")).rows == ROWS


@pytest.mark.parametrize("packing", PACKED)
def test_a_download_cut_short_is_an_error(tmp_path, packing):
    assert "cannot read" in refusal(write(tmp_path, PACKED[packing][:-30], "cut"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "holds 2 files"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "save it as CSV"),
        (zipped({"a.csv": TEXT}, zipfile.ZIP_BZIP2), "other than deflate"),
        (gzip.compress(bytes(257) + b"ustar\0" + bytes(300)), "tar archive"),
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_hold_no_one_table(tmp_path, content, message):
    assert message in refusal(write(tmp_path, content, "data"))


def test_a_long_run_of_blank_lines_is_not_an_empty_file(tmp_path):
    result = read(write(tmp_path, (b" " * 999 + b"\n") * 2097 + b" " * 999 + b"\n" + TEXT))
    assert (result.rows, result.numbers[0]) == (ROWS, 2100)


def test_folders_and_globs_give_each_file_once(tmp_path):
    write(tmp_path, "N;extra; K \n2;x;b\n", "day [2]/b.csv")
    write(tmp_path, "k,n\na,1\n", "a.csv")
    write(tmp_path, "", "a0.csv")
    write(tmp_path, gzip.compress(b"n\tk\n3\tc\n"), "z.tsv.gz")
    for litter in ("_SUCCESS", ".a.csv.crc", "_temporary/0/a.csv"):
        write(tmp_path, "litter", litter)
    rows = [("a", "1", None), ("b", "2", "x"), ("c", "3", None)]
    assert read(tmp_path).rows == rows
    named = read([tmp_path / "z.tsv.gz", f"{tmp_path}/**/[ab].csv", tmp_path])
    assert named.names == ["n", "k", "extra"]
    assert [row[1] for row in named.rows] == ["c", "a", "b"]
    assert read(tmp_path / "day [2]", columns=["k"]).rows == [("b",)]


def test_wrong_paths(tmp_path):
    write(tmp_path, TEXT, "flights.csv")
    (tmp_path / "empty").mkdir()
    assert refusal(tmp_path / "flihgts.csv").endswith(f"did you mean {tmp_path}/flights.csv?")
    assert "no file matches" in refusal(tmp_path / "*.tsv")
    assert "holds no files" in refusal(tmp_path / "empty")
    assert "not installed" in refusal("package://no-such-package/a.csv")
    assert "holds no file" in refusal("package://nycflights13/data/none.csv")
    assert "cannot read nowhere://a" in refusal("nowhere://a")
    assert "path must" in refusal([])
    assert "path must" in refusal(7)


class PrefixedFileSystem(LocalFileSystem):
    """Local files behind a scheme, which only Beam's filesystem layer can open."""

    @classmethod
    def scheme(cls):
        return "prefixed"

    def exists(self, path):
        return super().exists(path.removeprefix("prefixed://"))

    def metadata(self, path):
        return self._prefixed(super().metadata(path.removeprefix("prefixed://")))

    def _list(self, folder):
        return map(self._prefixed, super()._list(folder.removeprefix("prefixed://")))

    def open(self, path, *args, **kwargs):
        return super().open(path.removeprefix("prefixed://"), *args, **kwargs)

    def _prefixed(self, file):
        file.path = "prefixed://" + file.path
        return file


def test_any_beam_filesystem(tmp_path, monkeypatch):
    shrink(monkeypatch, block=500, split=500)
    write(tmp_path, TEXT, "a.csv")
    write(tmp_path, PACKED["zip"], "b.zip")
    write(tmp_path, PACKED["gz"], "c.csv.gz")
    pq.write_table(pa.table({"k": ["z"], "n": ["9"]}), tmp_path / "d.parquet")
    assert read(f"prefixed://{tmp_path}/*").rows == ROWS * 3 + [("z", "9")]
    assert read(f"prefixed://{tmp_path}/a.csv").splits > 2


def test_standard_input_is_read_twice_and_leaves_no_file(tmp_path):
    script = """
import sys
from beam_sketch.readers._files import FileSource
from beam_sketch.readers._options import ReadOptions
for _ in range(2):
    print(sum(map(len, FileSource(["-"], None, ReadOptions()).scan(["k"]))))
assert "apache_beam" not in sys.modules and "numba" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=PACKED["gz"],
        capture_output=True,
        env={"TMPDIR": str(tmp_path)},
    )
    assert (done.stdout.split(), done.stderr) == ([b"200", b"200"], b"")
    assert list(tmp_path.iterdir()) == []
