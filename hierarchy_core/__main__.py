"""Lets ``python -m hierarchy_core`` stand for the ``hierarchy`` command."""

from hierarchy_core.front.cli import main

main()
