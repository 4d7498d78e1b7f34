"""Orbit determination on top of jaxorb."""

from typing import TYPE_CHECKING

from jaxorb.lazy import lazy_names

_PUBLIC = {
    "data": ["Data", "read"],
    "determination": ["fit"],
    "estimation.levenberg_marquardt": ["levenberg_marquardt"],
    "result": ["Result"],
}
__all__ = [name for names in _PUBLIC.values() for name in names]

if TYPE_CHECKING:
    from fitting.data import Data as Data
    from fitting.data import read as read
    from fitting.determination import fit as fit
    from fitting.estimation.levenberg_marquardt import levenberg_marquardt as levenberg_marquardt
    from fitting.result import Result as Result
else:
    __getattr__ = lazy_names(__name__, _PUBLIC)
