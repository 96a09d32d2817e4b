"""Bare tables of numbers as text, which name neither their format nor their layout."""
