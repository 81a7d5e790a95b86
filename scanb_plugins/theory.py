"""The paper's two theorems, in both directions. They need no data.

They treat the statistic as Gaussian, and so raise more false alarms than they promise. The detectors use them only with
`calibration="gaussian"` or `"skewness"`.
"""

from scanb_plugins.core.null.theory import (
    average_run_length,
    offline_threshold,
    online_threshold,
    significance_level,
)

__all__ = ["average_run_length", "offline_threshold", "online_threshold", "significance_level"]
