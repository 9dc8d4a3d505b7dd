"""For tools that look for a setup script, such as Scipion's plugin installer. The metadata is in pyproject.toml."""

from setuptools import setup

setup()
