"""Puts all the sites of `subunits` into one result, in one frame, with the linkage between them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from symstat.batches import joined, sample_of
from symstat.jobs.analysis import Analysis
from symstat.jobs.export_motion import export_motion
from symstat.jobs.export_states import export_states
from symstat.jobs.export_subunits import ARRAY_OF_COLUMN, Labelled, add_subunits, extract_subunits
from symstat.models.evidence.residuals import Residuals
from symstat.models.final.fine_patches import patch_grid
from symstat.models.final.linkage import Linkage, Trait, linkages, means_by_copy, on_one_subunit
from symstat.models.final.subunit_sites import SubunitSite, site_mask
from symstat.models.priors.amounts import Cavities
from symstat.models.search.form import STATES_FORM, as_amounts
from symstat.options import SubunitsOptions
from symstat.results.describe_motion import describe_form, describe_linkage
from symstat.results.describe_states import describe_site
from symstat.results.folder import Result, name_at_site
from symstat.results.populations import population_files

_LINKED_SUBUNITS = 60000  # give a linkage to about 0.04


def export_sites(analysis: Analysis, result: Result, sites: list[SubunitSite], options: SubunitsOptions) -> None:
    """The first site has the result's own names. Each further one has its entry in `further_sites`."""
    work, rows = (
        analysis.work,
        sample_of(analysis.prepared.images.rows, _LINKED_SUBUNITS // analysis.source.group.order, analysis.seed),
    )
    traits: list[Trait] = []
    result.summary.update(further_sites=[], linkages=[])
    for number, site in enumerate(sites, 1):
        if number > 1 and site.asked is None and _off_axis(sites[0], site):
            link = partial(linkages, work, analysis.source, traits[0], _rough_trait(site), rows[::2])
            site = sites[number - 1] = _turned(site, on_one_subunit(work.checkpoint(f"copy-{number}", link)))
        own = result if number == 1 else replace(analysis.prepared.result("subunits", {}), summary={})
        at_site = replace(analysis, source=site.source)
        with work.section(f"site-{number}"):
            traits.append(_export(at_site, own, site, options, number).trait)
            if options.keep_mates:
                own.summary["by_copy"] = work.checkpoint("by-copy", partial(_by_copy, at_site, traits[-1], rows)).round(
                    3
                )
        if number > 1:
            _merge(result, own, site, number)
    for (first, site), (second, other) in combinations(enumerate(sites), 2):
        if _off_axis(site, other):
            link = partial(linkages, work, analysis.source, traits[first], traits[second], rows)
            found = work.checkpoint(f"linkage-{first}-{second}", link)
            result.summary["linkages"].append(describe_linkage(first + 1, second + 1, found))


def _export(analysis: Analysis, result: Result, site: SubunitSite, options: SubunitsOptions, number: int) -> Labelled:
    final, copies = site.final, site.final.model.copies
    result.summary.update(site=describe_site(copies), motion=None, **describe_form(site.form), asked_as=site.asked)
    result.images["mask.mrc"] = site_mask(final)
    if site.form.name == STATES_FORM:
        fine = patch_grid(
            analysis.source.grid, analysis.stacks.box, float(analysis.particles.pixel_size_angstrom.max())
        )
        labelled = export_states(
            analysis, result, final, None if options.resolution_angstrom or number > 1 else fine, options, number
        )
    else:
        labelled = export_motion(analysis, result, final)
        if number == 1 and options.counts:
            result.warn("The subunits have no distinct states, so there are no particles to choose by --count.")
    add_subunits(analysis, result, copies, labelled.columns)
    result.texts.update(population_files(result.summary))
    if options.extract and number == 1:
        extract_subunits(analysis, result, copies, labelled.columns, options)
    return labelled


def _merge(result: Result, own: Result, site: SubunitSite, number: int) -> None:
    del own.images["symmetric.mrc"]
    result.images.update({name_at_site(name, number): image for name, image in own.images.items()})
    result.texts.update({name_at_site(name, number): text for name, text in own.texts.items()})
    result.long_tables[name_at_site("subunits.star", number)] = own.long_tables["subunits.star"]
    kept = set(ARRAY_OF_COLUMN.values()) & set(own.arrays)
    result.arrays.update({name_at_site(name, number): own.arrays[name] for name in sorted(kept)})
    result.summary["further_sites"].append(
        {"number": number, "p_value": site.outcome.judgement.p_value, "states": [], **own.summary}
    )


def _off_axis(*sites: SubunitSite) -> bool:
    return all(len(site.final.model.copies.stabiliser) == 1 for site in sites)


def _rough_trait(site: SubunitSite) -> Trait:
    amounts = as_amounts(site.final.model)
    values = amounts.points.any(axis=1).astype(float) if site.form.name == STATES_FORM else 2 * amounts.centred[:, 0]
    return Trait(site.final.model, amounts, values)


def _turned(site: SubunitSite, link: Linkage) -> SubunitSite:
    """Return the copy of the site that lies on the first site's subunit."""
    if link.operator == 0:
        return site
    model, *halves = (own.rotated(own.group.matrices[link.operator]) for own in (site.final.model, *site.final.halves))
    return replace(site, final=replace(site.final, model=model, halves=halves))


def _by_copy(analysis: Analysis, trait: Trait, rows: np.ndarray) -> np.ndarray:
    found = analysis.work.map(partial(_cavities, analysis.source, trait), analysis.source.batches(rows))
    return means_by_copy(joined(found), trait)


def _cavities(source: Residuals, trait: Trait, rows: np.ndarray) -> Cavities:
    return trait.amounts.cavities(trait.model.evidence(source, source.read(rows)))[0]
