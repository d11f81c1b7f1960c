"""Dirfiles, by the Dirfile Standards up to version 10: a `format` text,
and a file for each raw field.
"""
