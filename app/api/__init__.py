"""The HTTP layer: routes, problems, access and limits. No arithmetic and no SQL."""
