"""Our attributes as columns of Scipion's particle table, which shows only those that it was told of."""

from __future__ import annotations

from pwem.objects import SetOfParticles
from pwem.viewers import ORDER, VISIBLE
from pwem.viewers.viewers_data import RegistryViewerConfig

from symstat.io.labels import OF_CHOSEN_MATES, OF_SORTING

_COLUMNS = [
    *(f"_{label}" for label in (*OF_CHOSEN_MATES, *OF_SORTING)),
    *("_symstatParticleId", "_symstatCluster", "_symstatAngleToMean"),
]


def show_particle_columns() -> None:
    """They follow the image. A set that lacks them looks as before, and other plugins' columns stay."""
    config = dict(RegistryViewerConfig.getConfig(SetOfParticles) or {})
    for key in (ORDER, VISIBLE):
        if config.get(key):  # without a list, all columns show
            names = [name for name in config[key].split() if name not in _COLUMNS]
            place = names.index("_filename") + 1 if "_filename" in names else len(names)
            config[key] = " ".join([*names[:place], *_COLUMNS, *names[place:]])
    RegistryViewerConfig.registerConfig(SetOfParticles, config)
