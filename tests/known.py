"""Small particle sets with a known feature. Where RELION is installed it makes the images."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np
import relion_programs as relion
import textbook
from scipy.spatial.transform import Rotation

from symstat import PointGroup
from symstat.cli import main
from symstat.imaging.grid import Grid
from symstat.imaging.simulation import make_particle

BOX, PIXEL, IDENTITY = 40, 10.0, np.eye(3)
project = relion.project if relion.INSTALLED else textbook.project


@dataclass
class Case:
    folder: Path
    group: PointGroup
    poses: np.ndarray
    bound: np.ndarray
    site: np.ndarray
    shell: np.ndarray
    columns: dict

    @property
    def star(self):
        return self.folder / "particles.star"

    @property
    def images(self):
        return mrcfile.read(self.folder / "particles.mrcs")

    def variant(self, folder, images=None, pixel=PIXEL, columns=None, **optics):
        """The same particles with other images, columns or optics."""
        folder.mkdir(parents=True, exist_ok=True)
        images = self.images if images is None else images
        mrcfile.write(folder / "particles.mrcs", images.astype(np.float32), voxel_size=pixel)
        relion.write_star(folder / "particles.star", columns or self.columns, images.shape[-1], pixel, **optics)
        return folder / "particles.star"

    def reposed(self, folder, poses, turn=IDENTITY, centre=(0, 0, 0), images=None):
        """With other poses, in a frame that is turned, and in which the particle's centre lies at `centre`."""
        poses = poses @ turn.T
        shifts = zip(("rlnOriginXAngst", "rlnOriginYAngst"), (poses @ centre).T)
        origins = {label: self.columns[label] + own for label, own in shifts}
        return self.variant(folder, images, columns={**self.columns, **relion.angle_columns(poses), **origins})

    def share_placed(self, poses, position, rows=slice(None)):
        """Of the particles with the feature, the share whose pose puts `position` where the feature really is."""
        gaps = np.linalg.norm(poses @ position - self.poses[rows] @ self.site, axis=1)
        return (gaps < 15)[self.bound[rows]].mean()


def imaging_columns(count, rng):
    defocus = rng.uniform(10000, 30000, count).round()
    return {
        "rlnOriginXAngst": rng.normal(0, 6, count).round(3),
        "rlnOriginYAngst": rng.normal(0, 6, count).round(3),
        "rlnDefocusU": defocus + 1500,
        "rlnDefocusV": defocus - 1500,
        "rlnDefocusAngle": rng.uniform(0, 180, count).round(2),
    }


def make(folder, symbol, count=800, occupancy=1.0, snr_db=-5, site=(0.6, 0.35, 0.72), seed=0, extra=None, ctf=True):
    """`extra(project, feature, poses, group, rng)` may return images to add."""
    group, rng = PointGroup.parse(symbol), np.random.default_rng(seed)
    shell, feature, position = make_particle(group, np.array(site, float), Grid(BOX, BOX * PIXEL))
    feature = 0.7 * feature
    poses, bound = Rotation.random(count, random_state=rng).as_matrix(), rng.random(count) < occupancy
    imaging = {name: value for name, value in imaging_columns(count, rng).items() if ctf or "Origin" in name}

    def seen(volume, at):
        return project(volume, PIXEL, {**relion.angle_columns(at), **imaging})

    images = seen(shell, poses) + seen(feature, poses) * bound[:, None, None]
    images = images + (extra(seen, feature, poses, group, rng) if extra else 0)
    images *= rng.normal(1, 0.1, (count, 1, 1)) * 10 ** (snr_db / 20) / images.std()
    errors = Rotation.from_rotvec(rng.normal(0, 0.01, (count, 3))).as_matrix()
    columns = {
        "rlnImageName": [f"{row + 1:06d}@particles.mrcs" for row in range(count)],
        **relion.angle_columns(errors @ poses @ group.matrices[rng.integers(group.order, size=count)]),
        **imaging,
        "rlnRandomSubset": np.arange(count) % 2 + 1,
        "rlnMicrographName": [f"{row // 50:05d}" for row in range(count)],
    }
    case = Case(Path(folder), group, poses, bound, position, shell, columns)
    case.variant(case.folder, images + rng.normal(size=images.shape))
    return case


def run(job, star, out, *options):
    """Run a command in this process, and return its summary."""
    assert main([job, str(star), "--out", str(out), "--quiet", *map(str, options)]) == 0
    return json.loads((Path(out) / "summary.json").read_text())


def start(*arguments, **popen):
    command = [sys.executable, "-m", "symstat", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **popen)


def content(folder):
    """All that a result says, in a form that compares exactly. MRC headers and zip entries hold the time."""
    folder = Path(folder)
    found = {path.name: path.read_text() for path in [*folder.glob("*.star"), folder / "summary.json"]}
    found.update({path.name: mrcfile.read(path).tobytes() for path in folder.glob("*.mrc*")})
    return {**found, **{name: array.tobytes() for name, array in np.load(folder / "arrays.npz").items()}}


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]
