"""The keys under which a request's ASGI scope holds what has been learnt about it."""

HEADERS = "credence.headers"  # as a dictionary
CALLER = "credence.caller"
QUOTED = "credence.quoted"  # what a quote adds to its line in the log
