"""Two sites, of which one moves, as Scipion's outputs."""

import known
import numpy as np
import pytest
from pwem.objects import SetOfVolumes
from scipion_plugin.projects import finished

from symstat import PointGroup
from symstat.imaging.grid import Grid
from symstat.imaging.simulation import make_hinged_particle
from symstat.report import draw_figure, figure_names
from symstat_plugin import protocols

pytestmark = pytest.mark.usefixtures("in_project")


def test_a_motion_and_a_second_site_have_their_sets_and_maps(project, tmp_path):
    grid, count = Grid(known.BOX, known.BOX * known.PIXEL), 700
    _, lift, site = make_hinged_particle(PointGroup.parse("C4"), grid)
    ligand = np.exp(-(grid.distances_angstrom(3, np.array([90.0, 50, -90])) ** 2) / 300) * lift.max()

    def extra(seen, feature, poses, group, rng):
        amounts = rng.uniform(0, 2, (4, count, 1, 1)), rng.random((4, count, 1, 1)) < 0.4
        return sum(seen(lift, poses @ g) * a + seen(ligand, poses @ g) * b for g, a, b in zip(group.matrices, *amounts))

    case = known.make(tmp_path, "C4", count, occupancy=0, snr_db=0, extra=extra)
    particles = finished(project, protocols.SymstatProtImportParticles, particlesFile=str(case.star)), "outputParticles"
    sites = {**dict(zip(("siteX", "siteY", "siteZ"), map(float, site))), "moreSites": "90 50 -90"}
    run = finished(project, protocols.SymstatProtSubunitStates, inputParticles=particles, symmetryGroup="C4", **sites)
    result = run.stored_result()
    assert isinstance(run.outputMotion, SetOfVolumes) and len(run.outputMotion) == 7
    assert not hasattr(run, "outputState1") and len(run.outputClasses2) == 2
    places = [subunit._symstatMotion.get() for subunit in run.outputSubunits]
    np.testing.assert_allclose(places, result.arrays["motion"][result.arrays["conformations"] > 0].ravel(), atol=1e-5)
    states = [subunit.getClassId() for subunit in run.outputSubunits2]
    assert np.mean(np.array(states) == 2) == pytest.approx(0.4, abs=0.05)
    assert {"motion", "places", "states-2"} <= set(figure_names(result))
    assert all(draw_figure(result, name).axes for name in figure_names(result))
