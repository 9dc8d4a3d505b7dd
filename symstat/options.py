"""Every choice that a user can make. The command line builds its flags from these classes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, Callable, Protocol

from symstat.errors import InputError

MAX_CLUSTERS = 5000
MAX_CLASSES_PER_CLUSTER = 1000
MAX_CLASSES = 20000
MAX_STRUCTURES = MAX_STATES = 6
MAX_SITES = 4
MAX_ARRANGEMENTS = 30  # that are listed
MAX_OPERATORS = 120
REFINABLE_JOBS = ("explore", "locate", "relax", "subunits", "align")


def option(default: Any, help: str, kind: Callable[[str], Any] = str, **rules: Any) -> Any:
    """A field with its help text. Rules: `flag`, `metavar`, `nargs`, `choices`, and the bounds `least` and `most`. A
    flag that `repeats` puts its later values into the `repeated` field of that name."""
    return field(default=default, metadata={"help": help, "kind": kind, **rules})


def flag_of(name: str, metadata: Any) -> str:
    return str(metadata.get("flag", "--" + name.replace("_", "-")))


def number_list(text: str) -> tuple[int, ...]:
    """Whole numbers from text such as "1,4" or "1 4"."""
    try:
        numbers = tuple(int(part) for part in text.replace(",", " ").split())
    except ValueError:
        numbers = ()
    if not numbers:
        raise InputError(f"{text!r} is not a list of whole numbers. Write it like 1,4.")
    return numbers


@dataclass(frozen=True)
class Checked:
    """Refuses a value that breaks its field's rules."""

    def __post_init__(self) -> None:
        for item in fields(self):
            given, rules, flag = getattr(self, item.name), item.metadata, flag_of(item.name, item.metadata)
            for value in [] if given is None else given if isinstance(given, (tuple, list)) else [given]:
                if "choices" in rules and value not in rules["choices"]:
                    raise InputError(f"{flag} must be one of {', '.join(rules['choices'])}, not {value!r}.")
                least, most = rules.get("least"), rules.get("most", math.inf)
                if least is not None and not (least <= value <= most and math.isfinite(value)):
                    span = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
                    raise InputError(f"{flag} must be {span}, not {value}.")


@dataclass(frozen=True)
class Source(Checked):
    """How to read the particle file."""

    passthrough: str | None = option(None, "cryoSPARC passthrough file, if not beside the .cs file", metavar="FILE")
    pixel_size_angstrom: float | None = option(
        None, "pixel size of the images, where the file gives none", float, flag="--pixel-size", metavar="A", least=0.01
    )
    stacks_folder: str | None = option(None, "where the image stacks are now, if they were moved", metavar="DIR")
    phase_flipped: str = option(
        "auto", "whether the images are; auto asks the file and RELION's optimiser", choices=("auto", "yes", "no")
    )


@dataclass(frozen=True)
class Execution(Checked):
    """How to run a job. None of this changes the result."""

    threads: int | None = option(None, "worker threads (default: all cores)", int, least=1, most=1024)
    scheduler: str | None = option(None, "run the image work on this Dask scheduler", metavar="ADDRESS")
    memory_gb: float | None = option(
        None, "memory budget in GB (default: half of the machine's)", float, flag="--memory", metavar="GB", least=0.1
    )
    overwrite: bool = option(False, "replace an existing result")
    quiet: bool = option(False, "show no progress bars, and of the log only warnings")


@dataclass(frozen=True)
class JobOptions(Checked):
    sym: str = option(
        "",
        "point group of the refinement: C7, D2, T, O, I1, I2 ...; needed unless the refinement's files say",
        metavar="SYMBOL",
    )
    seed: int = option(0, "seed of all random choices", int, least=0, most=2**32 - 1)


@dataclass(frozen=True)
class OrientationOptions(JobOptions):
    space: str = option("direction", "viewing directions or whole rotations", choices=("direction", "rotation"))
    metric: str = option("arithmetic", "chord length or angle", choices=("arithmetic", "geometric"))


@dataclass(frozen=True)
class StatsOptions(OrientationOptions):
    method: str = option(
        "exact", "proven optimum, fast iteration, or the paper's relaxation", choices=("exact", "local", "nug")
    )
    by_class: bool = option(False, "also describe each class of rlnClassNumber by itself")
    compare: str | None = option(None, "another refinement of the same particles to measure against", metavar="FILE")


@dataclass(frozen=True)
class ClusterOptions(OrientationOptions):
    clusters: int | None = option(
        None, "number of clusters (default: suits the group)", int, least=1, most=MAX_CLUSTERS
    )
    restarts: int | None = option(
        None, "K-means runs to choose the best of (default: 20, or fewer with nug)", int, least=1, most=1000
    )
    method: str = option("local", "how means are found; nug is the paper's, on a sample", choices=("local", "nug"))


@dataclass(frozen=True)
class ImageOptions(JobOptions):
    resolution_angstrom: float | None = option(
        None, "working resolution (default: about 14 A)", float, flag="--resolution", metavar="A", least=1
    )
    symmetric_map: str | None = option(
        None, "the refinement's map (default: reconstructed from the particles)", flag="--map", metavar="MRC"
    )
    contrast: str = option("auto", "colour of protein in the images", choices=("auto", "white", "black"))


@dataclass(frozen=True)
class ClassifyOptions(ImageOptions):
    clusters: int | None = option(
        None, "orientation clusters (default: suits the group)", int, least=1, most=MAX_CLUSTERS
    )
    keep_clusters: bool = option(False, "take the clusters from rlnClassNumber, as `symstat cluster` wrote them")
    only_clusters: tuple[int, ...] | None = option(
        None, "classify only these clusters", number_list, metavar="1,4", least=1, most=MAX_CLUSTERS
    )
    classes: int | None = option(
        None, "classes per cluster (default: suits the particle count)", int, least=1, most=MAX_CLASSES_PER_CLUSTER
    )
    rounds: int = option(12, "rounds of balanced K-means", int, least=1, most=200)
    mask_radius_angstrom: float | None = option(
        None,
        "radius to look within (default: the particle's, with room)",
        float,
        flag="--mask-radius",
        metavar="A",
        least=1,
    )
    no_subtract: bool = option(False, "classify the images themselves, as the paper does, not their residuals")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.keep_clusters and self.clusters is not None:
            raise InputError("--keep-clusters and --clusters exclude each other. Give one of them.")


class ExtractOptions(Protocol):
    """The jobs declare these fields themselves, after those that callers give by position."""

    @property
    def extract(self) -> bool: ...
    @property
    def extract_box(self) -> int | None: ...
    @property
    def subtract(self) -> bool: ...


def _extract() -> Any:
    return option(False, "also crop the sub-particle images round the site, into extracted.mrcs and extracted.star")


def _extract_box() -> Any:
    return option(
        None, "box of the extracted images (default: about 160 A)", int, least=16, most=1024, metavar="PIXELS"
    )


def _subtract() -> Any:
    return option(False, "take the rest of the particle out of the extracted images, to the working resolution")


def _check_extraction(options: ExtractOptions, more: bool = False) -> None:
    if not options.extract and (options.extract_box or options.subtract or more):
        raise InputError("The choices for the extracted images need --extract. Add it, or leave them out.")
    if (options.extract_box or 0) % 2:
        raise InputError(f"--extract-box must be even, as RELION needs, not {options.extract_box}.")


@dataclass(frozen=True)
class LocateOptions(ImageOptions):
    radii_angstrom: tuple[float, float] | None = option(
        None, "search between these distances from the centre", float, flag="--radii", metavar="A", nargs=2, least=0
    )
    search_mask: str | None = option(None, "search only where this map, or a symmetry copy, is over 0.5", metavar="MRC")
    feature_radius_angstrom: float | None = option(
        None,
        "radius that holds the feature (default: from the search)",
        float,
        flag="--feature-radius",
        metavar="A",
        least=1,
    )
    significance: float = option(0.01, "a site is reported if its p-value is below this", float, least=1e-12, most=0.2)
    max_sites: int = option(3, "most sites to report", int, least=1, most=10)
    classes: int | None = option(
        None,
        "class averages by assigned view (default: suits the particle count, up to 1000)",
        int,
        least=1,
        most=MAX_CLUSTERS,
    )
    min_probability: float | None = option(
        None,
        "also write confident.star: particles whose site is at least this certain",
        float,
        metavar="P",
        least=0,
        most=1,
    )
    subparticles: bool = option(False, "also write subparticles.star, recentred on the site")
    extract: bool = _extract()
    extract_box: int | None = _extract_box()
    subtract: bool = _subtract()

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_extraction(self)
        if self.radii_angstrom is not None and self.radii_angstrom[0] >= self.radii_angstrom[1]:
            raise InputError("--radii takes the inner radius first, then a larger outer one.")


@dataclass(frozen=True)
class RelaxOptions(ImageOptions):
    to: str | None = option(
        None, "relax only as far as this subgroup (default: as far as the data go)", metavar="SYMBOL"
    )
    mask: str | None = option(None, "look for differences only within this mask", metavar="MRC")
    start: str | None = option(None, "start from this asymmetric map, on the refinement's axes", metavar="MRC")
    structures: int | None = option(
        None,
        "number of different asymmetric structures (default: as many as unseen particles show)",
        int,
        least=1,
        most=MAX_STRUCTURES,
        metavar="K",
    )
    search_resolution_angstrom: float | None = option(
        None,
        "choose the mates at no finer a resolution (default: as fine as helps)",
        float,
        flag="--search-resolution",
        metavar="A",
        least=1,
    )
    significance: float = option(
        0.01, "a structure is reported if its p-value is below this", float, least=1e-12, most=0.2
    )
    classes: int | None = option(
        None,
        "class averages by true view (default: suits the particle count, up to 1000)",
        int,
        least=1,
        most=MAX_CLUSTERS,
    )
    min_probability: float | None = option(
        None,
        "also write confident.star: particles whose mate is at least this certain",
        float,
        metavar="P",
        least=0,
        most=1,
    )


@dataclass(frozen=True)
class SubunitsOptions(ImageOptions):
    site_angstrom: tuple[float, float, float] | None = option(
        None,
        "x, y and z of one subunit's changing part, from the map's centre; repeat it for more sites (default: sought)",
        float,
        flag="--site",
        metavar="A",
        nargs=3,
        least=-1e5,
        most=1e5,
        repeats="more_sites_angstrom",
    )
    mask: str | None = option(
        None,
        "mask round one subunit's changing part, or round all of them; repeat it for more sites",
        metavar="MRC",
        repeats="more_masks",
    )
    states: int | None = option(
        None,
        "number of states of a subunit (default: as many as unseen particles show)",
        int,
        least=2,
        most=MAX_STATES,
        metavar="K",
    )
    significance: float = option(
        0.01, "states are reported if their p-value is below this", float, least=1e-12, most=0.2
    )
    counts: tuple[int, ...] | None = option(
        None,
        "also write countN.star: the particles with N subunits that are not in state 1",
        number_list,
        flag="--count",
        metavar="1,2",
        least=0,
    )
    extract: bool = _extract()
    extract_states: tuple[int, ...] | None = option(
        None, "extract only the subunits in these states (default: all)", number_list, metavar="2,3", least=1
    )
    extract_box: int | None = _extract_box()
    subtract: bool = _subtract()
    max_sites: int | None = option(
        None,
        "most sites to report (default: those that are given, or else 3)",
        int,
        least=1,
        most=MAX_SITES,
        metavar="K",
    )
    keep_mates: bool = option(
        False, "keep the mates that an earlier job chose, and give each subunit's share in that frame"
    )
    more_sites_angstrom: tuple[tuple[float, float, float], ...] = option(
        (), "further sites", flag="--site", nargs=3, repeated=True
    )
    more_masks: tuple[str, ...] = option((), "further masks", flag="--mask", metavar="MRC", repeated=True)

    @property
    def sites_angstrom(self) -> list[tuple[float, float, float]]:
        return [*([] if self.site_angstrom is None else [self.site_angstrom]), *self.more_sites_angstrom]

    @property
    def masks(self) -> list[str]:
        return [*([self.mask] if self.mask else []), *self.more_masks]

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_extraction(self, bool(self.extract_states))
        if not all(len(site) == 3 and all(map(math.isfinite, site)) for site in self.sites_angstrom):
            raise InputError("Each --site needs three numbers: x, y and z.")
        if len(self.sites_angstrom) + len(self.masks) > (self.max_sites or MAX_SITES):
            raise InputError(f"More sites are given than the {self.max_sites or MAX_SITES} that --max-sites allows.")
        if self.sites_angstrom and self.masks:
            raise InputError("--site and --mask exclude each other. Give one of them.")
        if max(self.extract_states or [0]) > (self.states or MAX_STATES):
            raise InputError(f"--extract-states names a state above the {self.states or MAX_STATES} of --states.")


@dataclass(frozen=True)
class AlignOptions(ImageOptions):
    sym: str = option("", "find the axes of this point group (default: of the one that holds best)", metavar="SYMBOL")


@dataclass(frozen=True)
class ExploreOptions(ImageOptions):
    sym: str = option(
        "",
        "point group of the refinement (default: as its files say; if they do not, or say C1, it is sought)",
        metavar="SYMBOL",
    )
    significance: float = option(
        0.01, "chance of any finding in fully symmetric particles", float, least=3e-12, most=0.2, metavar="P"
    )
    classes: int | None = option(
        None, "class averages by view (default: suits the particle count, up to 1000)", int, least=1, most=MAX_CLUSTERS
    )
    mask: str | None = option(
        None, "look only within this mask, round one subunit's part or all of them", metavar="MRC"
    )


@dataclass(frozen=True)
class RefineOptions(JobOptions):
    sym: str = option("", "point group to refine in; a result folder has its own", metavar="SYMBOL")
    relax: str | None = option(None, "also choose each particle's mate under this larger group", metavar="SYMBOL")
    mask: str | None = option(None, "refine on this part alone, and measure the FSC there", metavar="MRC")
    b_factor_angstrom2: float | None = option(
        None,
        "sharpen by this negative B-factor (default: from the Guinier plot)",
        float,
        flag="--b-factor",
        metavar="A2",
        least=-2000,
        most=0,
    )
    resolution_angstrom: float | None = option(
        None,
        "make the maps on coarser pixels, to this resolution (default: the images' own)",
        float,
        flag="--resolution",
        metavar="A",
        least=0.1,
    )
    contrast: str = option("auto", "colour of protein in the images", choices=("auto", "white", "black"))


@dataclass(frozen=True)
class ReframeOptions(JobOptions):
    to: str = option("", "the setting to turn into, such as I2, or C5 from I2:C5", metavar="SYMBOL")
    map: str | None = option(None, "a map to turn with the poses", metavar="MRC")


@dataclass(frozen=True)
class SimulateOptions(JobOptions):
    particles: int = option(5000, "number of images", int, least=1, most=2_000_000)
    box: int = option(64, "pixels across the 440 A field", int, least=32, most=512)
    snr_db: float = option(
        -5.0, "signal over noise variance in the box", float, flag="--snr", metavar="DB", least=-60, most=60
    )
    occupancy: float = option(1.0, "share of particles with the feature; 0 for none", float, least=0, most=1)
    site: tuple[float, float, float] = option(
        (0.6, 0.35, 0.72), "direction of the feature", float, metavar="V", nargs=3, least=-1e6, most=1e6
    )
    no_ctf: bool = option(False, "leave out the CTF and the shifts")
    asymmetry: str = option(
        "feature",
        "one bound protein; subunits that each lie a little differently; or a domain that each has up or down",
        choices=("feature", "unequal", "states"),
    )
    share: float = option(0.3, "with states: of the subunits that are up, before coupling", float, least=0, most=1)
    coupling: float = option(0.0, "with states: log odds that each neighbour that is up adds", float, least=-6, most=6)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.asymmetry != "feature" and tuple(self.site) != SimulateOptions.site:
            raise InputError("--site places a bound protein, and this --asymmetry has none. Leave one out.")
        if self.asymmetry != "states" and (self.share, self.coupling) != (SimulateOptions.share, 0):
            raise InputError("--share and --coupling need --asymmetry states. Add it, or leave them out.")
