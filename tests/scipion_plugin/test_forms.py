"""Discovery, the way from a form to a command line, and refusals before the launch."""

import subprocess
import sys
from dataclasses import fields

import pytest
from pwem import Domain
from pwem.objects import SetOfParticles
from pyworkflow.protocol import params
from scipion_plugin.projects import new_run

import symstat_plugin
from symstat import cli
from symstat.options import Execution
from symstat_plugin import viewers
from symstat_plugin.command import arguments_of
from symstat_plugin.protocols import SymstatProtAlignSymmetry as Align
from symstat_plugin.protocols import SymstatProtAsymmetricClasses as Classes
from symstat_plugin.protocols import SymstatProtClusterOrientations as Cluster
from symstat_plugin.protocols import SymstatProtExploreAsymmetry as Explore
from symstat_plugin.protocols import SymstatProtImportParticles as Import
from symstat_plugin.protocols import SymstatProtLocateFeatures as Locate
from symstat_plugin.protocols import SymstatProtOrientationStatistics as Statistics
from symstat_plugin.protocols import SymstatProtRefineMap as Refine
from symstat_plugin.protocols import SymstatProtRelaxSymmetry as Relax
from symstat_plugin.protocols import SymstatProtSimulateParticles as Simulate
from symstat_plugin.protocols import SymstatProtSubunitStates as Subunits

pytestmark = pytest.mark.usefixtures("in_project")
ALL = [Simulate, Import, Statistics, Cluster, Classes, Locate, Relax, Subunits, Explore, Align, Refine]


def test_scipion_finds_everything():
    assert {kind.__name__ for kind in ALL} == {name for name in Domain.getProtocols() if "Symstat" in name}
    assert set(viewers.__all__) <= set(Domain.getViewers())
    assert {"SymstatSymmetryWizard", "SymstatMaskRadiusWizard"} <= set(Domain.getWizards())
    assert Locate.getClassLabel() == "symstat - locate asymmetric features"
    assert Locate.getPluginLogoPath().endswith("symstat_logo.png")
    templates = {template.getObjId() for template in symstat_plugin.Plugin().getTemplates()}
    assert templates == {
        "symstat-demo",
        "symstat-classes",
        "symstat-locate",
        "symstat-relax",
        "symstat-subunits",
        "symstat-explore",
        "symstat-align",
        "symstat-refine",
    }


def test_every_protocol_is_in_the_tree():
    from pyworkflow.gui.project.viewprotocols_extra import ProtocolTreeConfig

    def values(node):
        return [node.value, *(value for child in node for value in values(child))]

    assert {kind.__name__ for kind in ALL} <= set(values(ProtocolTreeConfig.load(Domain, "none")["Protocols SPA"]))


def test_discovery_loads_no_compiler_or_solver():
    modules = "symstat_plugin.protocols, symstat_plugin.viewers, symstat_plugin.wizards"
    code = f"import sys, {modules}; assert not {{'numba', 'cvxpy', 'distributed'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("kind", [Statistics, Cluster, Classes, Locate, Relax, Subunits, Explore, Align, Refine])
def test_only_particles_and_symmetry_are_asked_for(project, imported, kind):
    run = new_run(project, kind, inputParticles=(imported, "outputParticles"), symmetryGroup="d3")
    shown = dict(run.getDefinition().getSection("Input").iterParams())
    assert [name for name, param in shown.items() if not param.isExpert()] == ["inputParticles", "symmetryGroup"]
    assert all(param.help.get() for param in shown.values())
    assert run.validate() == []


def another_value(param, value):
    if param.label.get().startswith(("More sites", "States")) and value is None:
        return {"More sites (Å)": "1 2 3; 4 5 6", "States": 3}.get(param.label.get(), "2")
    if isinstance(param, params.StringParam):
        return "2"
    if isinstance(param, params.BooleanParam):
        return not value
    if isinstance(param, params.FloatParam):
        return value / 2 if value else 1.0
    return (value or 0) + 1


@pytest.mark.parametrize(
    "kind", [Simulate, Statistics, Cluster, Classes, Locate, Relax, Subunits, Explore, Align, Refine]
)
def test_every_field_reaches_the_command(project, classified, located, kind):
    """Each changes the command line, which the command reads back as the same options."""
    source = {} if kind is Simulate else {"inputParticles": (classified, "outputParticles")}
    fixed = {"symmetryGroup": "D3", **source, **({"outerRadius": 200} if kind is Locate else {})}
    inputs = {
        "symmetricVolume": "outputVolume",
        "searchMask": "outputMask",
        "secondMask": "outputMask",
        "startVolume": "outputVolume",
        "comparedParticles": "outputParticles",
    }

    def line(run):
        return [*arguments_of(run._options()), *arguments_of(run._execution())]

    plain = new_run(project, kind, **fixed)
    not_ours = {*fixed, "runName", "runMode", "hostName", "numberOfThreads"} - {"outerRadius"}
    for name, param in plain.getDefinition().iterParams():
        if name in not_ours:
            continue
        value = (located, inputs[name]) if name in inputs else another_value(param, plain.getAttributeValue(name))
        anew = {"keepClusters": False} if name == "numberOfClusters" and kind is Classes else {}
        anew.update({"extractImages": True} if param.condition.get() == "extractImages" else {})
        anew.update({"asymmetry": 2} if name in ("share", "coupling") else {})
        anew.update({f"site{axis}": 9 for axis in "XYZ"} if kind is Subunits and name.startswith("site") else {})
        value = {"extractBox": 16, "bFactor": -50}.get(name, value)
        run = new_run(project, kind, **{**fixed, **anew, name: value})
        assert line(run) != line(new_run(project, kind, **fixed, **anew)), name
        job = ["simulate"] if kind is Simulate else [run._job, "particles.star"]
        parsed = cli.build_parser().parse_args([*job, "--out", "result", *line(run)])
        assert cli._gather(type(run._options()), parsed) == run._options()
        assert cli._gather(Execution, parsed) == run._execution()
    flags = {item.metadata.get("flag", "--" + item.name.replace("_", "-")) for item in fields(plain._options())}
    assert all(flag in flags and plain.in_form_words(flag).startswith('"') for flag in kind._flags)


@pytest.mark.parametrize(
    ("kind", "values", "words"),
    [
        (Cluster, {"symmetryGroup": ""}, '"Symmetry" is empty'),
        (Cluster, {"symmetryGroup": "Q7"}, "Unknown symmetry 'Q7'"),
        (Cluster, {"symmetryGroup": "C1000000"}, "out of range"),
        (Align, {"symmetryGroup": "Q7"}, "Unknown symmetry 'Q7'"),
        (Cluster, {"numberOfClusters": 501}, '"Orientation clusters" is 501, more than the 500 particles'),
        (Cluster, {"restarts": 0}, '"Restarts" must be between 1 and 1000'),
        (Classes, {"classesPerCluster": 200, "numberOfClusters": 3}, "600 classes are more than the 500"),
        (Classes, {"onlyClusters": "one"}, "not a list of whole numbers"),
        (Classes, {"onlyClusters": "4", "numberOfClusters": 3}, '"Only these clusters" names a cluster past'),
        (Classes, {"maskRadius": 300}, '"Mask radius" is more than half the box, 220 A'),
        (Classes, {"resolution": 5}, '"Working resolution" is finer'),
        (Locate, {"symmetryGroup": "C1"}, "no symmetry to break"),
        (Locate, {"innerRadius": 100}, '"Search radii" has an inner radius but no outer'),
        (Locate, {"innerRadius": 100, "outerRadius": 50}, '"Search radii" takes the inner radius first'),
        (Locate, {"minProbability": 90}, '"Confident above" must be between 0 and 1'),
        (Relax, {"symmetryGroup": "C1"}, "no symmetry to relax"),
        (Relax, {"targetSymmetry": "C4"}, '"Relax only to" must name a smaller group that D3 contains'),
        (Simulate, {"asymmetry": 1, "siteX": 2}, '"Direction of the protein" places a bound protein'),
        (Subunits, {"siteX": 20}, '"Site" needs x, y and z'),
        (Subunits, {"extractImages": True, "extractBox": 64}, '"Extracted box" is larger'),
        (Refine, {"relaxedSymmetry": "C6"}, '"Relax from" must name a larger group that holds the axes of D3'),
        (Refine, {"bFactor": 80}, '"B-factor" must be between -2000 and 0'),
        (Simulate, {"boxSize": 33}, '"Box" must be an even number'),
        (Import, {"particlesFile": "absent.star"}, "There is no file 'absent.star'"),
    ],
)
def test_refusals_speak_of_the_form(project, imported, kind, values, words):
    source = {} if kind in (Simulate, Import) else {"inputParticles": (imported, "outputParticles")}
    (message,) = new_run(project, kind, **{"symmetryGroup": "D3", **source, **values}).validate()
    assert words in message and "--" not in message


@pytest.mark.parametrize(
    ("values", "words"), [({"numberOfClusters": 2}, "in clusters already"), ({"symmetryGroup": "C3"}, "made under D3")]
)
def test_kept_clusters_must_agree_with_the_form(project, classified, values, words):
    run = new_run(
        project, Classes, **{"inputParticles": (classified, "outputClasses"), "symmetryGroup": "D3", **values}
    )
    assert words in run.validate()[0]
    run.keepClusters.set(False)
    assert run.validate() == []


@pytest.mark.parametrize("fault", ["no 3D angles", "is missing", "is truncated", "no enabled particles"])
def test_a_faulty_set_is_refused(project, imported, case, tmp_path, fault):
    def spoil(item, _):
        item.setEnabled(fault != "no enabled particles")
        item.setFileName(str(tmp_path / "stack.mrcs") if fault.startswith("is") else item.getFileName())

    if fault == "is truncated":
        (tmp_path / "stack.mrcs").write_bytes((case.folder / "particles.mrcs").read_bytes()[:100000])
    source = SetOfParticles(filename=str(tmp_path / "set.sqlite"))
    source.copyInfo(imported.outputParticles)
    source.copyItems(imported.outputParticles, updateItemCallback=spoil)
    if fault == "no 3D angles":
        source.setAlignment2D()
    source.write()
    run = new_run(project, Locate, symmetryGroup="D3")
    run.inputParticles.set(source)
    assert fault in run.validate()[0]


def test_the_import_finds_moved_stacks_only_when_told(project, case, tmp_path):
    star = tmp_path / "alone.star"
    star.write_text(case.star.read_text().partition("\n")[2])  # without the line that records the stacks' folder
    run = new_run(project, Import, particlesFile=str(star))
    assert "row 1" in run.validate()[0] and "not found" in run.validate()[0]
    run.stacksFolder.set(str(case.folder))
    assert run.validate() == []
