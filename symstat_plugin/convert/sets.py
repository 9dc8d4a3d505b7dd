"""A set of particles and a set of classes, looked at in the same way."""

from __future__ import annotations

from contextlib import closing
from typing import Any, Generator

from pwem.objects import SetOfClasses


def images_of(source: Any) -> Any:
    """The set of particles that holds the sampling rate, the acquisition and the stacks."""
    return source.getImages() if isinstance(source, SetOfClasses) else source


def template_of(source: Any) -> Any:
    """A set with the properties of the particles themselves. A class may be aligned where its images were not."""
    return source.getFirstItem() if isinstance(source, SetOfClasses) else source


def enabled_particles(source: Any) -> Generator[Any, None, None]:
    """Each enabled particle, of each enabled class. The object is reused: copy what is to be kept."""
    # Closing discards that object, and with it the attributes that a caller added.
    with closing(source):
        if not isinstance(source, SetOfClasses):
            yield from (particle for particle in source.iterItems() if particle.isEnabled())
            return
        for group in source.iterItems():
            for particle in group.iterItems() if group.isEnabled() and not group.isEmpty() else ():
                if particle.isEnabled():
                    particle.setClassId(group.getObjId())
                    yield particle


def first_particle(source: Any) -> Any | None:
    """A copy of the first enabled particle."""
    with closing(enabled_particles(source)) as particles:
        return next((particle.clone() for particle in particles), None)


def stack_files(source: Any) -> list[str]:
    with closing(images_of(source)) as images:
        return sorted(filter(None, images.getFiles()))
