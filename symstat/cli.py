"""The command line: arguments in, one job called, files out."""

from __future__ import annotations

import argparse
import atexit
import ctypes
import errno
import gc
import logging
import math
import os
import platform
import sys
import textwrap
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn, Sequence

from symstat import __version__
from symstat.errors import InputError
from symstat.jobs import JOBS, job_named
from symstat.options import (
    Execution,
    ReframeOptions,
    SimulateOptions,
    Source,
    flag_of,
)

_RESUME = "Run the same command again to resume."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Once(argparse.Action):
    """A later number or word overrides an earlier one, and says so. A second place, list or file is refused, as the
    user means both, unless `const` names a field for the later ones."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        given = vars(namespace).setdefault("given_options", {})
        if self.dest in given and given[self.dest] != values:
            if self.const:
                more = tuple(values) if isinstance(values, list) else values
                setattr(namespace, self.const, tuple(dict.fromkeys([*getattr(namespace, self.const, ()), more])))
                return
            if isinstance(values, (list, tuple)) or self.metavar in ("MRC", "FILE"):
                parser.error(f"{option_string} is given twice, and takes one value. Run once for each")
            logging.getLogger("symstat").warning("%s is given twice. The last counts: %s.", option_string, values)
        given[self.dest] = values
        setattr(namespace, self.dest, values)


def _range_of(rules: Any) -> str:
    bounded = rules.get("least") is not None and rules.get("most", math.inf) < 1e5
    return f"; {rules['least']:g} to {rules['most']:g}" if bounded else ""


def _add_options(parser: Any, options: type, leave_out: Sequence[str] = ()) -> None:
    for item in fields(options):
        rules, flag = item.metadata, flag_of(item.name, item.metadata)
        if item.name in leave_out or rules.get("repeated"):
            continue
        if item.default is False:
            parser.add_argument(flag, dest=item.name, action="store_true", help=rules["help"])
            continue
        parser.add_argument(
            flag,
            dest=item.name,
            action=_Once,
            const=rules.get("repeats"),
            type=rules["kind"],
            default=item.default,
            required=item.default == "" and (item.name != "sym" or options is SimulateOptions),
            help=rules["help"] + _range_of(rules) + ("" if item.default in (None, "") else " (default: %(default)s)"),
            metavar=rules.get("metavar", None if "choices" in rules else "VALUE" if rules["kind"] is float else "N"),
            **{name: rules[name] for name in ("choices", "nargs") if name in rules},
        )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="symstat",
        description="Find the asymmetry that a symmetric cryo-EM refinement has hidden.",
        epilog="examples:\n  symstat demo\n  symstat explore run_data.star --sym I2 --out explored",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"symstat {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=textwrap.fill(purpose),
            epilog=f"example:\n  symstat {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    demo = command("demo", "simulate a small virus with one bound protein, and find it", "--out symstat-demo")
    demo.add_argument("--out", default="symstat-demo", metavar="DIR", help="folder (default: %(default)s)")
    _add_options(demo, Execution)
    simulate = command(
        "simulate", "write a simulated particle set with a known feature", "--sym C4 --asymmetry states --out set"
    )
    simulate.add_argument("--out", required=True, metavar="DIR", help="folder for the particles")
    _add_options(simulate, SimulateOptions)
    _add_options(simulate, Execution, leave_out=("scheduler", "memory_gb"))
    for job in JOBS:
        own = command(job.name, job.purpose, f"run_data.star {job.example}")
        also = "; or the result folder of explore, locate, relax, subunits or align" if job.goes_on else ""
        own.add_argument(
            "particles_path", metavar="PARTICLES", help=f"refined particles: RELION .star or cryoSPARC .cs{also}"
        )
        own.add_argument("--out", required=not job.prints, metavar="DIR", help="folder for the result")
        if job.prints:
            own.add_argument("--json", action="store_true", help="print the figures as JSON")
        _add_options(own, job.options)
        _add_options(own.add_argument_group("reading the particles"), Source)
        _add_options(own.add_argument_group("running"), Execution)
    reframe = command(
        "reframe",
        "turn poses and a map into another setting of the symmetry axes",
        "run_data.star --sym I1 --to I2 --out turned",
    )
    reframe.add_argument("particles_path", metavar="PARTICLES", help="refined particles")
    reframe.add_argument("--out", required=True, metavar="DIR", help="folder for particles.star and map.mrc")
    _add_options(reframe, ReframeOptions, leave_out=("seed",))
    _add_options(reframe, Source)
    _add_options(reframe, Execution, leave_out=("threads", "scheduler", "memory_gb"))
    figure = command(
        "figure", "save one figure of a result as PNG or PDF", "classes gallery --page all --out gallery.pdf"
    )
    figure.add_argument("result", metavar="DIR", help="a result folder")
    figure.add_argument("name", nargs="?", metavar="NAME", help="the figure; leave it out to list the names")
    figure.add_argument("--out", metavar="FILE", help="a .png or .pdf file (default: NAME.png)")
    figure.add_argument("--page", metavar="{N,all}", help="of the gallery, from 1; or all, into one PDF (default: 1)")
    figure.add_argument("--cluster", type=int, metavar="N", help="the orientation cluster, for gallery and cluster")
    figure.add_argument("--map", dest="shown", metavar="NAME", help="for surfaces: asymmetric, symmetric or difference")
    figure.add_argument("--view", help="for surfaces: x, y, z, or azimuth and elevation in degrees, as in --view=30,20")
    figure.add_argument(
        "--contour", type=float, metavar="SHARE", help="for surfaces: of the map's peak, as in the report"
    )
    figure.add_argument("--overwrite", action="store_true", help="replace an existing file")
    return parser


def _gather(options: type, arguments: argparse.Namespace) -> Any:
    values = {item.name: getattr(arguments, item.name, item.default) for item in fields(options)}
    return options(**{name: tuple(value) if isinstance(value, list) else value for name, value in values.items()})


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "figure":
        _figure(arguments)
        return
    execution = _gather(Execution, arguments)
    if arguments.command == "demo":
        from symstat.demo import run_demo

        print(run_demo(Path(arguments.out), execution))
    elif arguments.command == "simulate":
        options = _gather(SimulateOptions, arguments)
        from symstat.jobs.simulate import simulate

        print(f"Particles: {simulate(options, arguments.out, execution)}")
    elif arguments.command == "reframe":
        from symstat.jobs.reframe import reframe
        from symstat.runner import read_input, with_symmetry

        options = _gather(ReframeOptions, arguments)
        options = with_symmetry(options, arguments.particles_path)
        particles, group = read_input(arguments.particles_path, options, _gather(Source, arguments))
        reframe(particles, group, options, arguments.out, execution.overwrite)
        print(f"Particles: {Path(arguments.out) / 'particles.star'}")
    else:
        _job(arguments, _gather(job_named(arguments.command).options, arguments), _gather(Source, arguments), execution)


def _job(arguments: argparse.Namespace, options: Any, source: Source, execution: Execution) -> None:
    from symstat.report.verdict import verdict
    from symstat.results.folder import REPORT, as_json
    from symstat.results.next_steps import NEXT_STEPS
    from symstat.runner import run_job, stats_only

    if arguments.out is None:
        summary = stats_only(options, arguments.particles_path, source, execution)
    else:
        summary = run_job(options, arguments.particles_path, arguments.out, source, execution).summary
    if getattr(arguments, "json", False):
        print(as_json(summary), end="")
        return
    print(verdict(summary))
    if arguments.out is not None:
        print(f"Report: {Path(arguments.out) / REPORT}")
        if NEXT_STEPS in summary["files"]:
            print(f"Commands for the next steps: {Path(arguments.out) / NEXT_STEPS}")


def _figure(arguments: argparse.Namespace) -> None:
    from symstat.report import figure_names, save_figure
    from symstat.results.folder import StoredResult

    result = StoredResult(arguments.result)
    if arguments.name is None:
        if arguments.out or arguments.overwrite or _figure_choices(result, arguments):
            raise InputError(f"Name the figure to save: one of {', '.join(figure_names(result))}.")
        print("\n".join(figure_names(result)))
        return
    out = Path(arguments.out or f"{arguments.name}.png")
    if out.exists() and not arguments.overwrite:
        raise InputError(f"{out} exists. Name another --out, or add --overwrite.")
    save_figure(result, arguments.name, out, **_figure_choices(result, arguments))
    print(f"Figure: {out}")


def _figure_choices(result: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    from symstat.report import CLASSES_PER_PAGE, gallery_classes

    page, given = arguments.page, vars(arguments)
    choices = {name: given[name] for name in ("cluster", "shown", "view", "contour") if given[name] is not None}
    if page not in (None, "all") and arguments.name == "gallery":
        pages = -(-len(gallery_classes(result, arguments.cluster)) // CLASSES_PER_PAGE)
        if pages and not (page.isdecimal() and 1 <= int(page) <= pages):
            raise InputError(f"--page must be all, or a number from 1 to {pages}, not {page!r}.")
        page = int(page) - 1 if pages else 0
    return choices if page is None else {**choices, "page": page}


class _LogFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def _tune_process() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # jobs bring their own threads
    gc.set_threshold(50_000)  # the default spends a tenth of the start-up on collecting nothing
    atexit.register(gc.freeze)  # and the last collection takes half a second
    if platform.libc_ver()[0] == "glibc":
        # Keep freed batch arrays for the next batch. Faulting their pages in again takes a sixth of a job's time.
        # Each thread keeps its own: a shared arena saves memory, but moves the arrays between the cores' caches.
        trim_threshold, mmap_threshold, libc = -1, -3, ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 32 * 2**20)
        libc.mallopt(trim_threshold, 256 * 2**20)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input, 1 a fault of the machine, 130 interrupted."""
    _tune_process()
    logger, handler = logging.getLogger("symstat"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_LogFormat())
    logger.addHandler(handler)
    try:
        parser = build_parser()
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
            return 0
        logger.setLevel(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
        _run(arguments)
    except InputError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail(f"Interrupted. {_RESUME}", 130)
    except MemoryError:
        return _fail(f"Out of memory. Set --memory to what is free. {_RESUME}", 1)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return _fail(f"The disk is full ({error.strerror}). Free some space. {_RESUME}" if full else str(error), 1)
    finally:
        logger.removeHandler(handler)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"symstat: error: {message}", file=sys.stderr)
    return status
