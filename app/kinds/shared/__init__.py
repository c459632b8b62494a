"""What some kinds have in common, but the service does not use."""
