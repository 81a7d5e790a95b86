"""What a change is: its kind, its size, each column's share in it, whether it matters, and how to say it."""

from scanb_plugins.core.description.effect import check_columns, least_change, matters
from scanb_plugins.core.description.kinds import Description, Move, describe
from scanb_plugins.core.description.moments import level_and_spread
from scanb_plugins.core.description.words import place, sentence

__all__ = [
    "Description",
    "Move",
    "check_columns",
    "describe",
    "least_change",
    "level_and_spread",
    "matters",
    "place",
    "sentence",
]
