"""Offline: which breaks to keep, and where."""
