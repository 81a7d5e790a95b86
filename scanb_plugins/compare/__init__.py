"""Fair comparisons of any river drift detectors or ruptures estimators, at the same false-alarm rate."""

from scanb_plugins._pickles import publish
from scanb_plugins.compare.chart import HotellingChart
from scanb_plugins.compare.estimate import Estimate
from scanb_plugins.compare.gaussian import GaussianGLR, Hotelling
from scanb_plugins.compare.incidents import replay
from scanb_plugins.compare.laws import Bootstrap
from scanb_plugins.compare.metrics import auc, covering, f1
from scanb_plugins.compare.offline import Segmenter, level, power
from scanb_plugins.compare.online import Trace, delay, run_length, trace
from scanb_plugins.compare.rulsif import RuLSIF
from scanb_plugins.compare.streams import replay_many
from scanb_plugins.compare.studies import accuracy_table, delay_table, power_table
from scanb_plugins.compare.table import Table
from scanb_plugins.compare.tuning import tune

__all__ = [
    "Bootstrap",
    "Estimate",
    "GaussianGLR",
    "Hotelling",
    "HotellingChart",
    "RuLSIF",
    "Segmenter",
    "Table",
    "Trace",
    "accuracy_table",
    "auc",
    "covering",
    "delay",
    "delay_table",
    "f1",
    "level",
    "power",
    "power_table",
    "replay",
    "replay_many",
    "run_length",
    "trace",
    "tune",
]

publish(__name__)
