"""The online scan: a reference that is learned from a stream, and the statistic that slides along it."""
