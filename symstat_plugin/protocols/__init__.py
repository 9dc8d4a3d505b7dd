"""The protocols. Their class, parameter and output names are stored in projects, and must never change."""

from symstat_plugin.protocols.align import SymstatProtAlignSymmetry
from symstat_plugin.protocols.classes import SymstatProtAsymmetricClasses
from symstat_plugin.protocols.cluster import SymstatProtClusterOrientations
from symstat_plugin.protocols.explore import SymstatProtExploreAsymmetry
from symstat_plugin.protocols.importing import SymstatProtImportParticles
from symstat_plugin.protocols.locate import SymstatProtLocateFeatures
from symstat_plugin.protocols.refine import SymstatProtRefineMap
from symstat_plugin.protocols.relax import SymstatProtRelaxSymmetry
from symstat_plugin.protocols.simulate import SymstatProtSimulateParticles
from symstat_plugin.protocols.statistics import SymstatProtOrientationStatistics
from symstat_plugin.protocols.subunits import SymstatProtSubunitStates

__all__ = [
    "SymstatProtAlignSymmetry",
    "SymstatProtAsymmetricClasses",
    "SymstatProtClusterOrientations",
    "SymstatProtExploreAsymmetry",
    "SymstatProtImportParticles",
    "SymstatProtLocateFeatures",
    "SymstatProtOrientationStatistics",
    "SymstatProtRefineMap",
    "SymstatProtRelaxSymmetry",
    "SymstatProtSimulateParticles",
    "SymstatProtSubunitStates",
]
