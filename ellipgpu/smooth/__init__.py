"""Methods and line searches for general smooth convex functions."""
