"""What opens the pickles of earlier releases, which name modules and states as they were then."""

import sys

from torchdhem.engine.solver import curvature, mstep

sys.modules["torchdhem.engine.curvature"] = curvature
sys.modules["torchdhem.engine.mstep"] = mstep
