"""Continue, failures, the queue, the demo template and `scipion test`."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from pyworkflow.project import Manager
from pyworkflow.template import LocalTemplate
from scipion_plugin.projects import finished, inside, launch, log_of, new_run, steps_started

from symstat import InputError
from symstat_plugin import Plugin, demo, protocols
from symstat_plugin.command import run_command

pytestmark = pytest.mark.usefixtures("in_project")
CONVERT, VOLUMES, JOB, OUTPUT = "convertInputStep", "convertVolumesStep", "runJobStep", "createOutputStep"


def continued(run, succeeds=True, **values):
    """The steps that this launch started."""
    before = len(steps_started(run))
    for name, value in values.items():
        getattr(run, name).set(value)
    return steps_started(launch(run, succeeds))[before:]


def stored_outputs(project, run):
    """As a newly opened project has them."""
    with inside("."):
        stored = Manager().loadProject(project.getShortName()).getProtocol(run.getObjId())
    return {name for name, _ in stored.iterOutputAttributes()}


def test_continue_repeats_what_is_stale_and_drops_what_is_gone(project, located):
    run = finished(
        project,
        protocols.SymstatProtLocateFeatures,
        inputParticles=(located, "outputParticles"),
        symmetricVolume=(located, "outputSymmetricVolume"),
        searchMask=(located, "outputMask"),
        symmetryGroup="D3",
        resolution=27.5,
    )
    assert steps_started(run) == [CONVERT, VOLUMES, JOB, OUTPUT]
    assert {"outputVolume", "outputWithFeature", "outputClasses"} <= stored_outputs(project, run)
    assert continued(run, numberOfThreads=2, memory=3) == []

    # Only the command can tell that this radius is under three working pixels.
    assert continued(run, succeeds=False, featureRadius=5) == [JOB]
    assert '"Feature radius" must be between' in run.getErrorMessage()
    assert "Traceback" not in Path(run.getStderrLog()).read_text()
    assert "detected" not in run.summary()[0]

    run.inputParticles.setExtended("outputWithoutFeature")
    assert continued(run, featureRadius=None, significance=1e-12) == [CONVERT, JOB, OUTPUT]
    assert run.summary()[0].startswith("No asymmetric feature was detected")
    assert stored_outputs(project, run) == {"outputSymmetricVolume", "outputParticles"}
    assert len(run.outputParticles) == len(located.outputWithoutFeature)
    assert not hasattr(run.outputParticles.getFirstItem(), "_symstatFeatureProbability")
    assert not Path(run._getExtraPath("asymmetric.mrc")).exists()


def queued(project, imported, each_job, **values):
    source = (imported, "outputParticles")
    run = new_run(
        project, protocols.SymstatProtClusterOrientations, inputParticles=source, symmetryGroup="D3", **values
    )
    run._useQueue.set(True)
    run.setQueueParams(["default", {"QUEUE_FOR_JOBS": "Y" if each_job else "N"}])
    return run


def test_the_whole_run_in_the_queue(project, imported):
    run = queued(project, imported, each_job=False, numberOfClusters=3)
    run.numberOfThreads.set(2)
    assert len(launch(run).outputClasses) == 3
    assert [path.read_text() for path in Path(run._getLogsPath()).glob("*.threads")] == ["2\n"]
    assert "--threads=2" in log_of(run)


def test_a_queued_command_that_fails_fails_the_run(project, imported):
    """The queue reports no exit status, and the result of the first launch is still there."""
    run = launch(queued(project, imported, each_job=True, numberOfClusters=2))
    assert len(run.outputClasses) == 2 and "Clustering 500 orientations" in log_of(run)
    assert "-m symstat cluster" in next(Path(run._getLogsPath()).glob("*.job")).read_text()
    star = Path(run._getExtraPath("input.star"))
    star.write_bytes(star.read_bytes()[:-60])
    assert continued(run, succeeds=False, numberOfClusters=4) == [JOB]
    assert "input.star" in run.getErrorMessage() and "row" in run.getErrorMessage()


class Shell:
    """Runs a job as Scipion does, behind a prefix of the test's choosing."""

    def __init__(self, prefix=""):
        self.prefix, self.lines = prefix, []
        self.info = self.lines.append

    def runJob(self, program, arguments, **_):
        subprocess.run(f"{self.prefix}{program} {arguments}", shell=True, check=True)


def test_arguments_pass_the_shell_unchanged(tmp_path):
    name = tmp_path / "a 'b' \"c\" $HOME `id` 100% é.star"
    shell = Shell()
    with pytest.raises(InputError) as refusal:
        run_command(shell, ["stats", str(name), "--sym=C2"], tmp_path / "summary.json", tmp_path / "the log")
    assert str(name) in str(refusal.value) and str(refusal.value) in shell.lines[-1]


def test_a_killed_command_is_explained(tmp_path):
    killed = Shell(f"{shlex.quote(sys.executable)} -c 'import os; print(7, flush=True); os.kill(os.getpid(), 9)' ")
    with pytest.raises(InputError, match=r"ended with exit status .* Continue .* last line was"):
        run_command(killed, ["--version"], tmp_path / "summary.json", tmp_path / "log")


def test_the_demo_runs_its_template_to_the_end():
    demo.project_from_template(demo.PROJECT, demo.TEMPLATES / "demo.json.template", particles="450").closeMapper()
    command = [sys.executable, "-m", "symstat_plugin.demo", "--home", os.environ["SCIPION_HOME"], "--no-gui"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    runs = sorted(Manager().loadProject(demo.PROJECT).getRuns(), key=lambda run: run.getObjId())
    assert [run.isFinished() for run in runs] == [True] * 3
    assert len(runs[1].outputParticles) == 450 and len(runs[2].outputWithFeature) > 400
    assert "feature was detected" in printed

    project = Manager().loadProject(demo.PROJECT)
    with inside(project.path):
        project.saveProtocol(new_run(project, protocols.SymstatProtLocateFeatures))
    project.closeMapper()
    subprocess.run(command, check=True, capture_output=True)
    assert max(Manager().loadProject(demo.PROJECT).getRuns(), key=lambda run: run.getObjId()).isSaved()


@pytest.mark.parametrize("name", ["classes", "locate", "relax", "subunits", "explore"])
def test_the_other_templates_make_valid_runs(name, tmp_path):
    star = str(tmp_path / "refined.star")
    Path(star).write_text("")
    fields = {"particles": star, "sym": "D3", "threads": "7"}
    project = demo.project_from_template(name, demo.TEMPLATES / f"{name}.json.template", **fields)
    first, *others = sorted(project.getRuns(), key=lambda run: run.getObjId())
    assert (
        first.particlesFile.get() == star
        and len(others) == {"classes": 1, "locate": 3, "relax": 1, "subunits": 1, "explore": 1}[name]
    )
    for run in others:
        assert run.point_group().symbol == "D3" and run.numberOfThreads.get() == 7
        assert run.inputParticles.getExtended() in run.inputParticles.getObjValue().getPossibleOutputs()


def test_the_align_template_leaves_the_symmetry_to_be_found():
    project = demo.project_from_template("align", demo.TEMPLATES / "align.json.template", particles=__file__)
    _, align, explore = sorted(project.getRuns(), key=lambda run: run.getObjId())
    assert align._options().sym == "" and not explore.symmetryGroup.get()
    assert explore.inputParticles.getObjValue().getObjId() == align.getObjId()


@pytest.mark.parametrize("by_path", [False, True])
def test_templates_run_unattended_with_or_without_threads(by_path):
    kickoff = pytest.importorskip("scipion.scripts.kickoff", reason="scipion-app is not installed")
    for given in [[]] if by_path else [[], ["threads=7"]]:
        for template in Plugin().getTemplates():
            template = LocalTemplate("local", template.templatePath) if by_path else template
            template.replaceEnvVariables()
            fields = ["particles=450"] if template.name == "demo" else [f"particles={__file__}", "sym=D3"]
            fields = fields[:1] if template.name == "align" else fields
            assert not kickoff.assignAllParams([*given, *fields[1:]], template)  # a window asks for the rest
            assert kickoff.assignAllParams([*given, *fields], template)
            file = Path(template.createTemplateFile())
            threads = {run["numberOfThreads"] for run in json.loads(file.read_text())[1:]}
            file.unlink()
            assert threads == {7 if given else 2 if template.name == "demo" else 4}


def test_scipion_test_passes():
    pytest.importorskip("scipion", reason="scipion-app is not installed")
    command = [sys.executable, "-m", "scipion", "test", "symstat_plugin.tests.test_protocols"]
    printed = subprocess.run(command, capture_output=True, text=True)
    text = printed.stdout + printed.stderr
    assert text.count("RUN   OK") == 3 and "FAILED" not in text, text
