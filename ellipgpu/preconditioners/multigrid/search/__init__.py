"""Finds in A's entries what it nearly annihilates: a scaled constant, or a system's translations."""
