"""What runs while the package is built. None of it is installed."""
