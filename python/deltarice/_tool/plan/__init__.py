"""Decides what a copy changes: estimates, chunk shapes and edits."""
