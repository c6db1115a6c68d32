"""The files of one merge, of which none may hold another's rows."""

import hashlib
import os
from collections.abc import Sequence

from beam_sketch.core._errors import MergeError
from beam_sketch.io._paths import InputFile, find_files, is_local
from beam_sketch.io._streams import open_native, reading
from beam_sketch.io.output._kinds import SKETCH_FILE
from beam_sketch.io.output._targets import JobFiles
from beam_sketch.saved._files import SavedEntry, read_entries

# So many fit the last record of a file. The earliest are forgotten first.
_MOST_SOURCES = 50_000


def entries_to_merge(paths: Sequence[str], target: str) -> tuple[list[SavedEntry], list[str]]:
    """The sketches in some files, and the identities of the files that first held them.

    An earlier result at `target` is passed over if all that it was made of is here again. Any
    other input is refused as the target.
    """
    found: dict[InputFile, tuple[list[SavedEntry], list[str]]] = {}
    for file in find_files(paths):
        sources: list[str] = []
        found[file] = list(read_entries(file, sources)), sources
    merged = {file: sources for file, (_, sources) in found.items() if sources}
    identities = {file: merged.get(file) or [_identity(file)] for file in found}
    for file in [file for file in merged if _is_at(file, target)]:
        others = {own for other in found if other != file for own in identities[other]}
        if others.issuperset(merged[file]):
            del found[file], merged[file]
    holders = {own: file for file, sources in merged.items() for own in sources}
    for file in found:
        for holder in (holders[own] for own in identities[file] if holders.get(own, file) != file):
            raise MergeError(
                f"{holder.name} was merged from sketches that are also in {file.name}, so their "
                "rows would count twice; leave out one of the two"
            )
    if target:
        files = JobFiles()
        files.add_inputs(file.path for file in found)
        files.add_output(target, SKETCH_FILE)
    entries = [entry for own, _ in found.values() for entry in own]
    return entries, [own for file in found for own in identities[file]][-_MOST_SOURCES:]


def _identity(file: InputFile) -> str:
    """Of its contents and its folder's and its own name, as two quiet days can be alike."""
    name = "/".join(os.path.abspath(file.path).split(os.sep)[-2:])
    digest = hashlib.blake2b(os.fsencode(name), digest_size=8)
    with reading(file), open_native(file) as stream:
        while chunk := stream.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def _is_at(file: InputFile, target: str) -> bool:
    if is_local(file.path):
        return os.path.realpath(file.path) == os.path.realpath(os.path.expanduser(target))
    return file.path == target
