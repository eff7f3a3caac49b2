"""Traced programs as data: their keys, their constants and their cost."""
