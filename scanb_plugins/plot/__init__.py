"""Pictures of results, signals, statistics and comparisons.

Each function draws on the axes given, or on new ones, and returns them.
This module needs matplotlib, which the extra ``plot`` installs.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("scanb_plugins.plot needs matplotlib: pip install matplotlib") from error

from scanb_plugins.plot.charts import contributions, delay_curves, replay_curves, signal, statistic
from scanb_plugins.plot.results import alarms, changes

__all__ = ["alarms", "changes", "contributions", "delay_curves", "replay_curves", "signal", "statistic"]
