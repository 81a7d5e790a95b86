"""The law of the statistic when nothing changes: dependence, the spectrum and the correction for scanning."""
