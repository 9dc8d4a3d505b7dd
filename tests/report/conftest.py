"""Result folders written to docs/formats.md, with features at known places."""

from dataclasses import asdict

import numpy as np
import pytest

from symstat.options import AlignOptions, ClassifyOptions, ClusterOptions, ExploreOptions, LocateOptions, StatsOptions
from symstat.results.folder import Result, StoredResult
from symstat.symmetry import PointGroup

SIZE, PIXEL = 48, 5.0


def blob(centre, sigma=1.7, size=SIZE):
    """A Gaussian at (x, y) or (x, y, z), in pixels from the first one."""
    places = np.indices((size,) * len(centre))[::-1]
    return np.exp(-sum((place - at) ** 2 for place, at in zip(places, centre)) / (2 * sigma**2))


def shell(dimensions):
    return np.exp(-((np.linalg.norm(np.indices((SIZE,) * dimensions) - SIZE // 2, axis=0) - 13) ** 2) / 4)


def random_directions(count):
    directions = np.random.default_rng(1).normal(size=(count, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def mean_of(direction, spread=4.0):
    rot, tilt = np.degrees([np.arctan2(direction[1], direction[0]), np.arccos(direction[2])])
    return {"mean": direction, "euler_degrees": [rot, tilt, 0.0], "spread_degrees": spread}


def clustered(sym, count, clusters):
    group, directions = PointGroup.parse(sym), random_directions(count)
    means = directions[:clusters]
    labels = np.max([(directions @ matrix) @ means.T for matrix in group.matrices], axis=0).argmax(axis=1)
    entries = [{"number": k + 1, "size": size, **mean_of(means[k])} for k, size in enumerate(np.bincount(labels))]
    return entries, {"directions": directions.astype(np.float32), "clusters": labels + 1}


def class_stacks(classes):
    noise = np.random.default_rng(2).normal(0, 0.1, (len(classes), SIZE, SIZE))
    for image, entry in zip(noise, classes):
        for box in entry["highlights"]:
            image += np.sign(box.get("height", 1)) * blob((box["x"], box["y"]))
    return {"classes.mrcs": noise + shell(2), "differences.mrcs": noise}


IMAGE_KEYS = {
    "working_size": SIZE,
    "pixel_size_angstrom": PIXEL,
    "particle_radius_angstrom": 75.0,
    "contrast": "white",
    "left_out_rows": [],
    "fitting_symmetry": None,
}

INPUT_KEYS = {
    "symmetry_elsewhere": None,
    "tilt_degrees": 0.0,
    "offset_angstrom": 0.0,
    "mates_known": False,
    "unfit_count": 0,
    "unfit_share": 0.0,
    "conformations": [],
    "symmetric_variation": False,
}


def candidate(symmetry, holds, fit, error=0.02):
    place = {"tilt_degrees": 31.26, "offset_angstrom": 7.04, "axis": [0.6, -0.0001, 0.8]}
    return {"symmetry": symmetry, "holds": holds, "error": error, "fit": fit, **place}


class Results:
    """Each method writes a folder and opens it. Further keywords replace keys of the summary."""

    def __init__(self, folders):
        self.folders = folders

    def _store(self, job, options, summary, arrays, images=None):
        group, folder = PointGroup.parse(summary.get("symmetry", options.sym)), self.folders.mktemp("staging")
        heading = {
            "input": "run_data.star",
            "symmetry": group.symbol,
            "symmetry_description": group.description,
            "particle_count": len(arrays["directions"]),
            "parameters": asdict(options),
            "warnings": [],
        }
        Result(job, {**heading, **summary}, {}, arrays, images or {}).save_for_report(folder)
        return StoredResult(folder)

    def stats(self, compare=None, **changes):
        entries, arrays = clustered("D2", 300, 2)
        numbers = {"variance": 0.25, "lower_bound": 0.125}
        summary = {
            "count": 300,
            **mean_of(np.array([0, 0.6, 0.8]), spread=28.7),
            **numbers,
            "unique_images": 300,
            "classes": [
                {**entry, **numbers, "count": entry["size"], "number": 7 * k} for k, entry in enumerate(entries)
            ],
            "comparison": {"count": 200, "median_degrees": 2.0, "rms_degrees": 9.5, "share_within_5_degrees": 0.75},
        }
        arrays["classes"] = 7 * (arrays.pop("clusters") - 1)
        arrays["angles_to_mean_degrees"] = np.linspace(0, 40, 300)
        arrays["disagreement_degrees"] = np.repeat([2.0, 19.0], [150, 50])
        options = StatsOptions(sym="D2", by_class=True, compare=compare)
        return self._store("stats", options, {**summary, **changes}, arrays)

    def cluster(self, sym="I2", count=400, clusters=4, **changes):
        entries, arrays = clustered(sym, count, clusters)
        summary = {"variance": 0.005, "clusters": entries, **changes}
        return self._store("cluster", ClusterOptions(sym=sym), summary, arrays)

    def classify(self, boxed=True, sign=1, count=24, **changes):
        """Even classes have a box, whose score is the class number. The first half of them is in cluster 1."""
        entries, arrays = clustered("I2", 400, 2)
        classes = [
            {"number": number, "cluster": 1 + (number > count // 2), "size": 16, "highlights": []}
            for number in range(1, count + 1)
        ]
        rounds = np.zeros((count, 13, 24, 24), np.float16)
        for entry in classes[1::2] if boxed else ():
            x, y = 10.0 + entry["number"] % 28, 8.0 + entry["number"] % 5
            entry["highlights"] = [{"x": x, "y": y, "width": 12.0, "score": entry["number"], "height": 3.0 * sign}]
            rounds[entry["number"] - 1] = np.linspace(0, 3 * sign, 13)[:, None, None] * blob((x / 2, y / 2), 1, 24)
        summary = {**IMAGE_KEYS, "mask_radius_angstrom": 100.0, "classes_per_cluster": count // 2}
        summary.update(clusters=entries, classes=classes, **changes)
        options = ClassifyOptions(sym="I2", rounds=12)
        return self._store("classify", options, summary, {**arrays, "rounds": rounds}, class_stacks(classes))

    def locate(self, sym="I2", detected=True, position=(50.0, -30.0, 60.0), site=(), count=400, **changes):
        group, position, rng = PointGroup.parse(sym), np.array(position), np.random.default_rng(3)
        points = np.mgrid[-100:101:8, -100:101:8, -100:101:8].reshape(3, -1).T.astype(float)
        points = points[group.in_asymmetric_unit(points) & (np.linalg.norm(points, axis=1) < 100)]
        nearest = np.linalg.norm(points[:, None] - group.matrices @ position, axis=2).min(axis=1)
        evidence = rng.normal(0, 1, len(points)) + detected * 200 * np.exp(-(nearest**2) / 200)
        arrays = {"directions": random_directions(count), "search_points": points, "search_evidence": evidence}
        summary = {**IMAGE_KEYS, "detected": detected, "searched_particles": 150, "tested_particles": 250}
        summary.update(p_value=3e-12 if detected else 0.42, z_score=6.9 if detected else 0.2, sites=[])
        images = {"symmetric.mrc": shell(3)}
        if detected:
            axis, fold, angle = group.nearest_axis(position)
            found = {"number": 1, "p_value": 3e-12, "z_score": 6.9, "kind": "added", "occupancy": 0.62}
            found.update(position_angstrom=position, distance_angstrom=np.linalg.norm(position))
            found.update(feature_radius_angstrom=18.0, nearest_axis=fold, axis_direction=axis, angle_to_axis=angle)
            found.update(on_axis=False, equivalent_mates=1, ambiguity=None)
            found["copies"] = {"several": False, "mean": 0.62, "distribution": [0.38, 0.62]}
            box = {"x": 34.0, "y": 18.0, "width": 10.0}
            classes = [{"number": k, "size": 9 * k, "euler_degrees": [0, 0, 0], "highlights": [box]} for k in (1, 2, 3)]
            summary.update(sites=[{**found, **dict(site)}], classes=classes)
            summary.update(resolution_angstrom=10.0, site_resolution_angstrom=21.5)
            frequencies = np.arange(SIZE // 2) / (SIZE * PIXEL)
            arrays.update(fsc_frequencies=frequencies, fsc=1 - frequencies, fsc_site=np.exp(-((frequencies * 30) ** 2)))
            arrays.update(feature_probability=np.where(np.arange(count) < 0.62 * count, 1.0, 0.01))
            arrays.update(site_probability=rng.beta(3, 1, count), mate_probability=rng.beta(3, 1, count))
            feature = blob(position / PIXEL + SIZE // 2)
            images.update({"asymmetric.mrc": shell(3) + feature, "difference.mrc": feature, **class_stacks(classes)})
        return self._store("locate", LocateOptions(sym=sym), {**summary, **changes}, arrays, images)

    def align(self, *candidates, sym="", explored=False, **changes):
        """Each candidate is its symbol, how well it holds, and its fit. The first is the answer if it is shown."""
        found = [candidate(*own) for own in candidates]
        taken = bool(found) and (bool(sym) or found[0]["fit"] != "none")
        summary = {**IMAGE_KEYS, **INPUT_KEYS, "candidates": found, "symmetry": found[0]["symmetry"] if taken else "C1"}
        summary.update({"tilt_degrees": 31.26, "offset_angstrom": 7.04} if taken else {})
        options = AlignOptions(sym=sym)
        if explored:
            summary.update(kind="none", answered_by="align", answer_parameters=asdict(options))
            options = ExploreOptions()
        images = {"symmetric.mrc": shell(3), "map.mrc": shell(3), "c1.mrc": 0.8 * shell(3)}
        arrays = {"directions": random_directions(400)}
        return self._store("explore" if explored else "align", options, {**summary, **changes}, arrays, images)

    def sorted(self, result, unfit=0, shares=()):
        """The same result after sorting: `unfit` further particles come first, padded with zeros and seen along z."""
        count, arrays = len(result.arrays["directions"]), dict(result.arrays)
        for name, values in arrays.items():
            if len(values) == count:
                arrays[name] = np.concatenate([np.zeros((unfit, *values.shape[1:]), values.dtype), values])
        arrays["directions"][:unfit, 2] = 1
        arrays["conformations"] = np.repeat([0, 1], [unfit, count])
        found = [{"number": k, "share": own, "particles": round(own * count)} for k, own in enumerate(shares, 1)]
        summary = {**INPUT_KEYS, **result.summary, "particle_count": count + unfit, "conformations": found}
        summary.update(unfit_count=unfit, unfit_share=unfit / (count + unfit))
        images = {name: result.image(name) for name in summary.pop("files") if ".mrc" in name}
        images.update({f"conformation{k}.mrc": shell(3) + blob((24, 24, 8 * k)) for k in range(1, len(found) + 1)})
        names = [
            *(["fit.star", "unfit.star"] if unfit else []),
            *(f"conformation{own['number']}.star" for own in found),
        ]
        folder = self.folders.mktemp("staging")
        texts = dict.fromkeys(["particles.star", *names], b"")
        Result(result.job, summary, {}, arrays, images, texts=texts).save_for_report(folder)
        return StoredResult(folder)


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    return Results(tmp_path_factory)
