"""Slow, obvious definitions for the learned and fuzzy sketches."""

import math
import re
from collections import Counter, defaultdict


def words(text):
    """For scripts with spaces, and without emoji or combining marks."""
    return re.findall(r"[^\W_]+(?:'[^\W_]+)*", text.lower().replace("\u2019", "'"))


def descend(examples, labels, rate=0.1, l2=1e-6, loss="logistic", bias=True):
    """Uncompressed online gradient descent over dicts: the weights, the bias and the mistakes."""
    weights, intercept, mistakes = defaultdict(float), 0.0, 0
    for step, (example, label) in enumerate(zip(examples, labels, strict=True)):
        score = intercept + sum(weights[name] * value for name, value in example.items())
        mistakes += (score > 0) != bool(label)
        sign, now = 1 if label else -1, rate / (1 + rate * l2 * step)
        margin = sign * score
        if loss == "logistic":
            slope = -1 / (1 + math.exp(margin))
        else:
            slope = 0 if margin >= 1 else -1 if margin <= 0 else margin - 1
        for name in weights:
            weights[name] *= 1 - now * l2
        for name, value in example.items():
            weights[name] -= now * sign * slope * value
        intercept -= now * sign * slope * bias
    return dict(weights), intercept, mistakes


def log_odds_lift(present, positive):
    """The log odds of a positive row where a feature is present, less those among all rows."""

    def log_odds(flags):
        return math.log(sum(flags) / (len(flags) - sum(flags)))

    return log_odds([p for p, has in zip(positive, present, strict=True) if has]) - log_odds(
        positive
    )


def exact_pmi(texts, span=1):
    singles, pairs = Counter(), Counter()
    for text in map(words, texts):
        singles.update(text)
        for gap in range(1, span + 1):
            pairs.update(zip(text, text[gap:], strict=False))
    scale = singles.total() ** 2 / pairs.total()
    return {(a, b): math.log(scale * n / singles[a] / singles[b]) for (a, b), n in pairs.items()}


def text_cosine(one, other):
    one, other = set(words(one)), set(words(other))
    return len(one & other) / math.sqrt(len(one) * len(other)) if one and other else 0.0
