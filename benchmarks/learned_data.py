"""Seeded inputs for the experiments on learned and fuzzy sketches."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse


def zipf(random, size, values, power=1.0, shift=0):
    weights = (np.arange(1, values + 1) + shift) ** -float(power)
    return np.searchsorted(np.cumsum(weights / weights.sum())[:-1], random.random(size))


def rcv1_like(rows, seed=0, features=47_236, draws=78):
    """A sparse matrix and labels in the shape of RCV1: about 70 tf-idf features a unit-length row.

    A document has one of 100 topics, and each topic has one label, which 3% of rows contradict.
    Words follow Zipf's law; a quarter of them come from the topic's own 300 words.
    """
    random = np.random.default_rng(seed)
    topics = zipf(random, rows, 100, shift=5)
    own_words = zipf(random, (100, 300), features, 0.8, shift=100)
    topical = own_words[topics[:, None], zipf(random, (rows, draws), 300, shift=5)]
    general = zipf(random, (rows, draws), features, 1.15, shift=10)
    columns = (
        np.where(random.random((rows, draws)) < 0.25, topical, general).astype(np.int32).ravel()
    )
    starts = np.arange(rows + 1, dtype=np.int32) * draws
    matrix = scipy.sparse.csr_matrix((np.ones(len(columns)), columns, starts), (rows, features))
    matrix.sum_duplicates()
    rarity = np.log((rows + 1) / (np.bincount(matrix.indices, minlength=features) + 1))
    matrix.data = (1 + np.log(matrix.data)) * rarity[matrix.indices]
    norms = np.sqrt(np.add.reduceat(matrix.data**2, matrix.indptr[:-1]))
    matrix.data /= np.repeat(norms, np.diff(matrix.indptr))
    return matrix, (topics % 2 == 1) ^ (random.random(rows) < 0.03)


def sms(path):
    """The texts of the SMS Spam Collection, and whether each is spam."""
    lines = Path(path).read_text(encoding="utf-8").split("\n")
    labels, texts = zip(*(line.split("\t", 1) for line in lines if line), strict=True)
    return list(texts), np.array(labels) == "spam"


def two_streams(rows, seed=0, items=200_000):
    """Zipf items and whether each came from the first stream. One item in 50 favours a stream."""
    random = np.random.default_rng(seed)
    lean = random.normal(0, 0.3, items)
    planted = random.random(items) < 0.02
    lean[planted] = random.choice([-1, 1], planted.sum()) * random.uniform(2, 6, planted.sum())
    drawn = zipf(random, rows, items)
    return drawn, random.random(rows) < 1 / (1 + np.exp(-lean[drawn]))


def spiral(noise, seed=0, points=10_000, clusters=13):
    """The thesis's Zipf clusters of L1 radius 1 on a spiral, plus this share of uniform noise.

    Gives the points, each one's cluster or -1, and the centres, heaviest first.
    """
    random = np.random.default_rng(seed)
    angles = np.sqrt(2 * 2.6 * np.arange(1, clusters + 1) / 0.5)
    centres = 0.5 * angles[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    centres = random.permutation(centres)
    owners = zipf(random, points, clusters)
    offsets = random.normal(0, 0.3, (2 * points, 2))
    members = centres[owners] + offsets[np.abs(offsets).sum(axis=1) <= 1][:points]
    reach = 1.25 * np.abs(members).max()
    scattered = random.uniform(-reach, reach, (round(noise * points), 2))
    order = random.permutation(points + len(scattered))
    owners = np.concatenate([owners, np.full(len(scattered), -1)])
    return np.concatenate([members, scattered])[order], owners[order], centres


def planted_texts(rows, seed=0, clusters=100, share=0.2, vocabulary=50_000):
    """Texts of 10 to 20 Zipf words, and each one's cluster or -1.

    `share` of them copy one of `clusters` messages, of Zipf popularity. Every copy has one word
    replaced, and a copy of a message of 15 words or more has up to two.
    """
    random = np.random.default_rng(seed)
    letters = random.integers(97, 123, (vocabulary, 9), dtype=np.uint8)
    sizes = np.minimum(2 + np.log(np.arange(2, vocabulary + 2)) * 0.6, 9).astype(int)
    names = pa.array(
        [bytes(word[:size]).decode() for word, size in zip(letters, sizes, strict=True)]
    )
    words = zipf(random, (rows, 20), vocabulary).astype(np.int32)
    lengths = random.integers(10, 21, rows)
    owners = np.where(random.random(rows) < share, zipf(random, rows, clusters), -1)
    copies = np.flatnonzero(owners >= 0)
    words[copies] = zipf(random, (clusters, 20), vocabulary)[owners[copies]]
    lengths[copies] = random.integers(10, 21, clusters)[owners[copies]]
    for edited in (copies, copies[lengths[copies] >= 15]):
        places = random.integers(0, lengths[edited])
        words[edited, places] = random.integers(0, vocabulary, len(edited))
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    listed = pa.ListArray.from_arrays(starts, names.take(words[np.arange(20) < lengths[:, None]]))
    return pc.binary_join(listed, " "), owners
