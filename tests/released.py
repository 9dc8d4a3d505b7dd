"""What a tree offers to programs, workflows and templates. Run at a release to write tests/fixtures/released.json."""

import argparse
import dataclasses
import importlib
import inspect
import json

PACKAGES = ["symstat", "symstat.io", "symstat.report", "symstat.orientations", "symstat.symmetry"]
NAMED = {
    "symstat.cli": ["main"],
    "symstat.compiled": ["kernel", "fast_kernel"],
    "symstat.runner": ["run_job"],
    "symstat.jobs.result": ["StoredResult", "FORMAT_VERSION"],
    "symstat.report.verdict": ["verdict", "methods"],
    "symstat.asymmetry.assignment": ["balanced_assignment"],
    "symstat.asymmetry.kmeans": ["balanced_kmeans", "BalancedClasses"],
    "symstat.symmetry.representations": [
        "irreducible_representations",
        "fourier_transform",
        "inverse_fourier_transform",
    ],
    "symstat_plugin.demo": [],
    "symstat_plugin.tests.test_protocols": [],
}


def arguments(function):
    return [str(one.replace(annotation=one.empty)) for one in inspect.signature(function).parameters.values()]


def described(name, item):
    """Arguments in order; for a class, also those of its methods, and its other attributes."""
    if not inspect.isclass(item):
        return {name: arguments(item) if callable(item) else []}
    found = {name: [] if issubclass(item, Exception) else arguments(item)}
    for member, value in inspect.getmembers(item):
        if not member.startswith("_") and not hasattr(Exception, member):
            found[f"{name}.{member}"] = arguments(value) if inspect.isfunction(value) else []
    return found


def offered():
    from symstat import cli, options
    from symstat_plugin import protocols

    named = {**NAMED, **{package: importlib.import_module(package).__all__ for package in PACKAGES}}
    named["symstat.options"] = [name for name, item in vars(options).items() if dataclasses.is_dataclass(item)]
    python = {}
    for module, names in named.items():
        python[importlib.import_module(module).__name__] = []
        for name in names:
            python.update(described(f"{module}.{name}", getattr(importlib.import_module(module), name)))
    (commands,) = (action for action in cli.build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    names = {
        f"symstat {command}": [f"{' '.join(one.option_strings) or one.metavar} x{one.nargs}" for one in parser._actions]
        for command, parser in commands.choices.items()
    }
    for name in protocols.__all__:
        protocol = getattr(protocols, name)()
        names[f"{name} fields"] = [field for field, _ in protocol.getDefinition().iterAllParams()]
        names[f"{name} outputs"] = list(protocol._possibleOutputs)
    return {"python": python, "names": names}


if __name__ == "__main__":
    import conftest  # noqa: F401  (sets Scipion up)

    print(json.dumps(offered(), indent=0))
