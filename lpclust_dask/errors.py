"""The errors that the package raises on purpose.

Messages name a Python argument as `k_max` or `missing="drop"`, and a function as `lp.assign`. The command
shows those as its flags and subcommands.
"""

from typing import Any


class Fault(Exception):
    """What both public errors share. A fault that `may_pass`, such as an outage, is worth another run."""

    def __init__(self, message: str, may_pass: bool = False) -> None:
        super().__init__(message)
        self.may_pass = may_pass


class InputError(Fault, ValueError):
    """The data or a setting cannot be used. The message of this `ValueError` names the way out.

    Its `may_pass` is true if another run may succeed, as after an outage of the store. Its `options` are
    the keyword arguments that it proposes, as a dict, which is empty if no option would help.
    """

    def __init__(self, message: str, may_pass: bool = False, options: dict[str, Any] | None = None) -> None:
        super().__init__(message, may_pass)
        self.options = options or {}


class ClusterError(Fault, RuntimeError):
    """The Dask cluster cannot run the job. Its `may_pass` is true if another run may succeed."""
