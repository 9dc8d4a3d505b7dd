"""The protocol "refine map", after a search and on plain particles."""

import mrcfile
import numpy as np
import pytest
from scipion_plugin.projects import column, finished, new_run
from scipion_plugin.test_corrections import assert_as_in_file

from symstat_plugin import demo
from symstat_plugin.protocols import SymstatProtRefineMap as Refine

pytestmark = pytest.mark.usefixtures("in_project")


def test_each_kind_of_particle_of_a_search_gets_a_map_with_its_half_maps(refined):
    maps = refined.stored_result().summary["maps"]
    assert [(own["label"], own["symmetry"]) for own in maps] == [
        ("with the feature", "C1"),
        ("without the feature", "D3"),
    ]
    assert "gold-standard" in refined.summary()[0] and ".mrc" not in " ".join(refined.summary())
    for group in refined.outputClasses:
        assert_as_in_file(refined, group, f"map{group.getObjId()}/particles.star")
        volume = group.getRepresentative()
        halves = [mrcfile.read(name) for name in volume.getHalfMaps().split(",")]
        np.testing.assert_allclose(sum(halves) / 2, mrcfile.read(volume.getFileName()), atol=1e-6)
    assert refined.outputVolume.hasHalfMaps() and refined.outputSharpenedVolume.getDim() == (48, 48, 48)
    assert len(refined.outputFSCs) == 3 and set(column(refined.outputParticles, "_rlnRandomSubset")) == {1, 2}
    assert {name for name, _ in refined.iterOutputAttributes()} <= set(refined.getPossibleOutputs())


def test_a_subset_with_chosen_mates_needs_its_symmetry_said(project, located):
    subset = (located, "outputWithFeature")
    assert 'Give "Symmetry", such as C1' in new_run(project, Refine, inputParticles=subset).validate()[0]
    run = finished(project, Refine, inputParticles=subset, symmetryGroup="C1", relaxedSymmetry="D3")
    assert_as_in_file(run, run.outputParticles, "particles.star")
    assert run.stored_result().summary["asymmetric_resolution_angstrom"]


def test_the_template_leads_from_the_particles_to_the_map():
    project = demo.project_from_template(
        "refine", demo.TEMPLATES / "refine.json.template", particles=__file__, sym="D3"
    )
    _, explore, refine = sorted(project.getRuns(), key=lambda run: run.getObjId())
    assert explore.point_group().symbol == "D3" and refine._options().sym == ""
    assert refine._search().getObjId() == explore.getObjId()
