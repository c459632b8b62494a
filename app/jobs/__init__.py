"""The life of a fit: submitted, queued, run in a process that can be stopped, stored and loaded again."""
