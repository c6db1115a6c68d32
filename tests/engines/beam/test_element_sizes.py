"""Rows are cut so that no element is too large for a runner."""

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch.core._keys import Keys
from beam_sketch.engines.beam import _passes
from beam_sketch.engines.beam._coders import _RowsCoder
from beam_sketch.plan.rows import _rows
from beam_sketch.plan.rows._rows import Rows


@pytest.mark.slow
def test_long_texts_are_cut_by_bytes():
    texts = pa.array([f"{n:03000}" for n in range(32_768)] + ["short"] * 100)
    pieces = list(_rows.cut_rows(Rows(len(texts), {"text": Keys.from_column(texts)}, {})))
    assert max(len(_RowsCoder().encode(piece)) for piece in pieces) < 33e6
    assert pa.concat_arrays([piece.columns["text"].to_arrow() for piece in pieces]) == texts
    batches = list(_rows.cut_batch(pa.record_batch({"text": texts})))
    assert max(batch.nbytes for batch in batches) < 33e6
    assert pa.concat_arrays([batch["text"] for batch in batches]) == texts


def test_rows_dealt_for_training_are_cut_too(monkeypatch):
    monkeypatch.setattr(_rows, "MAX_ELEMENT_BYTES", 2000)
    question = beam_sketch.questions.PointwiseMutualInformation("text")
    rows = Rows(100, {"text": Keys.from_column(["a b " * 50] * 100)}, {}, ids=np.arange(100))
    training = question.later_passes[0]
    pieces = list(
        _passes._deal_rows(
            training, "[]", training.find_block_candidates(question.build_block(rows)), rows
        )
    )
    assert len(pieces) > 10 and max(len(data) for _, data in pieces) < 3000
