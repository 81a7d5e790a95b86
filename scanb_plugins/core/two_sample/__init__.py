"""The paper's offline test: did a sample, or its end, leave the law of a reference?"""

from scanb_plugins.core.two_sample.procedure import scan_test
from scanb_plugins.core.two_sample.result import ScanResult

__all__ = ["ScanResult", "scan_test"]
