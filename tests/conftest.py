import contextlib
import os

# Tests run in several processes, which threaded linear algebra would only slow down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from tests.deployment import BACKENDS, Deployment


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    """Return a function that gives a backend's deployment and its one server. Workspaces keep tests apart."""
    started = {}
    with contextlib.ExitStack() as stack:

        def get(backend):
            if backend not in started:
                folder = tmp_path_factory.mktemp(backend)
                deployment = stack.enter_context(contextlib.closing(Deployment(backend, folder)))
                started[backend] = deployment, deployment.serve(access="keys")
            return started[backend]

        yield get


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture
def client_for(shared_server, backend):
    """Return a function that makes a client with a new key, by default an analyst's in a new workspace."""
    deployment, server = shared_server(backend)
    return lambda *arguments, **options: server.client(deployment.key(*arguments, **options))


@pytest.fixture
def api(client_for):
    return client_for()


@pytest.fixture
def deployment(backend, tmp_path):
    """An empty database with no process on it."""
    with contextlib.closing(Deployment(backend, tmp_path)) as made:
        yield made
