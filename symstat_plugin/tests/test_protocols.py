"""Each protocol once, on particles with a known answer. Nothing is downloaded."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyworkflow.object import Pointer
from pyworkflow.tests import BaseTest, setupTestProject

from symstat_plugin import protocols

_COUNT = 400


class TestSymstatProtocols(BaseTest):
    simulation: Any

    @classmethod
    def setUpClass(cls) -> None:
        setupTestProject(cls)
        cls.simulation = cls.run_protocol(
            protocols.SymstatProtSimulateParticles, {}, numberOfParticles=_COUNT, boxSize=32, snr=5.0
        )

    @classmethod
    def run_protocol(cls, kind: type, inputs: dict[str, Any], **values: Any) -> Any:
        protocol = cls.newProtocol(kind, symmetryGroup="D3", numberOfThreads=1, **values)
        for name, source in inputs.items():
            setattr(protocol, name, Pointer(source, extended="outputParticles"))
        return cls.launchProtocol(protocol)

    def test_import_and_statistics(self) -> None:
        star = self.simulation.result_folder() / "particles.star"
        imported = self.launchProtocol(self.newProtocol(protocols.SymstatProtImportParticles, particlesFile=str(star)))
        inputs = {"inputParticles": imported, "comparedParticles": self.simulation}
        run = self.run_protocol(protocols.SymstatProtOrientationStatistics, inputs)
        comparison = run.stored_result().summary["comparison"]
        self.assertEqual(comparison["count"], _COUNT)
        self.assertLess(comparison["rms_degrees"], 0.01)

    def test_clusters_and_classes(self) -> None:
        clusters = self.run_protocol(
            protocols.SymstatProtClusterOrientations, {"inputParticles": self.simulation}, numberOfClusters=4
        )
        classes = self.run_protocol(
            protocols.SymstatProtAsymmetricClasses, {"inputParticles": clusters}, classesPerCluster=5
        )
        sizes = [group.getSize() for group in classes.outputClasses]
        self.assertEqual((len(sizes), sum(sizes)), (20, _COUNT))

    def test_locate(self) -> None:
        run = self.run_protocol(protocols.SymstatProtLocateFeatures, {"inputParticles": self.simulation})
        result = run.stored_result()
        copies = result.group.matrices @ np.load(self.simulation.result_folder() / "truth.npz")["site"]
        self.assertTrue(result.summary["detected"])
        self.assertLess(np.linalg.norm(copies - result.summary["sites"][0]["position_angstrom"], axis=1).min(), 20)
        self.assertGreater(run.outputWithFeature.getSize(), 0.9 * _COUNT)
