"""Estimators for scikit-learn, which `pip install beam-sketch[sklearn]` brings."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sklearn._estimators import OrderedVectorizer as OrderedVectorizer
    from beam_sketch.sklearn._estimators import WeightMedianClassifier as WeightMedianClassifier
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
