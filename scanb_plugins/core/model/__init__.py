"""One model of a series: a link, terms, events and noise. `fit.py` has its one score, and `noise.py` its one filter."""
