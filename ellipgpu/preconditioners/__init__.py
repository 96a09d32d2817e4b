"""Preconditioners, written as steps of a sweep, so that they run on every back end."""
