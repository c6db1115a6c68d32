"""The questions. Each line here gives one its function, command, transform and YAML type.

The module's name is that of the function and the command, and the class's that of the transform.

The imports below never run. `export_lazily` reads them from this file's source, and imports a
question when its name is first used.

A question's methods override those of `Question` in `plan/_question.py`, which says when each is
called.
"""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.questions._deltoids import RelativeDeltoids as RelativeDeltoids
    from beam_sketch.questions._explain import Explain as Explain
    from beam_sketch.questions._features import OrderedFeatures as OrderedFeatures
    from beam_sketch.questions._funnel import Funnel as Funnel
    from beam_sketch.questions._fuzzy import FuzzyHeavyHitters as FuzzyHeavyHitters
    from beam_sketch.questions._independence import Independence as Independence
    from beam_sketch.questions._near_duplicates import NearDuplicates as NearDuplicates
    from beam_sketch.questions._patterns import OrderedMoments as OrderedMoments
    from beam_sketch.questions._pmi import PointwiseMutualInformation as PointwiseMutualInformation
    from beam_sketch.questions._profile import Profile as Profile
    from beam_sketch.questions._sample import WeightedSample as WeightedSample
    from beam_sketch.questions._spikes import Spikes as Spikes
    from beam_sketch.questions._subcubes import SubcubeHeavyHitters as SubcubeHeavyHitters
    from beam_sketch.questions._summarize import Summarize as Summarize
    from beam_sketch.questions._top import HeavyHitters as HeavyHitters
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
