"""The baseline of a stream: fitted to its past, and carried forward."""

from scanb_plugins.core.baseline.forecast.expected import Forecast
from scanb_plugins.core.baseline.forecast.rows import Rows

__all__ = ["Forecast", "Rows"]
