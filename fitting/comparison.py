"""An import path of the first release."""

from fitting.formats.conventions import rtn_axes as local_axes
from fitting.results.comparison import Comparison, rms
from fitting.results.comparison import rtn_sigmas as local_sigmas

__all__ = ["Comparison", "local_axes", "local_sigmas", "rms"]
