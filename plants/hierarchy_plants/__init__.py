"""Benchmark processes. Make one with ``hierarchy_core.plant(name)``."""

__all__: list[str] = []
