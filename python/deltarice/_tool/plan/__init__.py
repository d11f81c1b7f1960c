"""Decides what a copy changes: estimates, chunk shapes and edits."""

from ... import _native

# The options are tuned for a whole dataset, so a chunk that they do not suit is no news.
_native.private("silence_advice", result=None)()
