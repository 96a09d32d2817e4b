"""Finds what A nearly annihilates: a constant with signs and sizes, or translations of nodes."""
