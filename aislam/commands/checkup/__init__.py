"""`aislam check`: the backends' verdicts, or with `--report` all that a machine can verify."""

from .report import write_report
from .verdicts import print_verdicts

__all__ = ["print_verdicts", "write_report"]
