from . import ops as ops
from .distributions.mv_normal import SelectiveMvNormal as SelectiveMvNormal
from .distributions.normal import SelectiveNormal as SelectiveNormal
from .distributions.soft_truncated import SoftTruncatedNormal as SoftTruncatedNormal
from .errors import SelectiveWarning as SelectiveWarning
from .errors import UnsupportedError as UnsupportedError
from .events.event import SelectionEvent as SelectionEvent
from .randomization import GradientNoise as GradientNoise
from .randomization import ResponseNoise as ResponseNoise
from .rules.lasso import lasso as lasso
from .selection import Selection as Selection
from .split import Split as Split

__version__: str
