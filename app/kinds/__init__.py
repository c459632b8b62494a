"""One module for each kind of fit: its request, its result, columns → arrays, and its quotes."""
