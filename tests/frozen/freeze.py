"""Add a frozen file for each kind that has none: `python -m tests.frozen.freeze`.

A file that is there is never written again.
"""

import json
import re
from pathlib import Path

import beam_sketch
from beam_sketch.core._format import VERSION
from tests.laws.case import discover, filled

FOLDER = Path(__file__).parent


def answers(case, sketch):
    """The answers as text, with floats cut to what any processor agrees on."""

    def plain(value):
        if isinstance(value, beam_sketch.Sketch | bytes):
            return None
        return value.tolist() if hasattr(value, "tolist") else str(value)

    text = json.dumps(case.query(sketch), default=plain)
    return re.sub(r"-?\d+\.\d+(e[-+]?\d+)?", lambda number: f"{float(number[0]):.5g}", text)


if __name__ == "__main__":
    for kind, case in discover().items():
        path = FOLDER / f"v{VERSION}" / f"{kind}.sketch"
        if not path.exists():
            sketch = filled(kind, case, 1, 300)
            path.write_bytes(sketch.to_bytes())
            path.with_suffix(".txt").write_text(answers(case, sketch) + "\n")
