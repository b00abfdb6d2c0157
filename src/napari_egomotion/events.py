"""Lets the parts further down tell those that they may not import."""

from collections.abc import Callable

#: Called whenever a file has been opened.
ON_OPENING: list[Callable[[], None]] = []
