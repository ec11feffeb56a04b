"""Pictures of fits and of fitted models. It needs the extra `plot`.

Each function draws on the Axes or Figure that it is given, or else on a new pyplot figure, and
returns it. None of them shows or saves anything.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError('torchdhem.plot needs matplotlib: pip install "torchdhem[plot]"') from error

from torchdhem.plot.discrete import counts, profiles
from torchdhem.plot.gaussian import components
from torchdhem.plot.lifetimes import hazard, survival
from torchdhem.plot.runs import homotopy, selection

__all__ = ["components", "counts", "hazard", "homotopy", "profiles", "selection", "survival"]
