"""These PyTensor Ops give log normal probabilities, differentiable and right in the tails."""

from pm_selective.ops.box import log_box_probability
from pm_selective.ops.elementwise import log_bivariate_cdf, log_interval_probability

__all__ = ["log_bivariate_cdf", "log_box_probability", "log_interval_probability"]
