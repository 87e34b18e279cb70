"""The exceptions and the warning that Hierarchy raises."""


class HierarchyError(Exception):
    """The base of every error raised on purpose."""


class SetupError(HierarchyError, ValueError):
    """A mistake in a declaration, an option or a file. The message names the culprit."""


class SolveError(HierarchyError, RuntimeError):
    """A calculation found no answer, or a layer failed in a strict stack."""


class HierarchyWarning(UserWarning):
    """A result that stands, but deserves a second look."""
