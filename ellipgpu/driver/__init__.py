"""What all methods share: checks, scaling, stopping, the true residual and the report."""
