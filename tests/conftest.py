import os

# Tests run in several processes, which threaded linear algebra would only slow down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
