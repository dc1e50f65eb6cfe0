import pytest


@pytest.fixture(scope="session")
def url(tmp_path_factory, start_server):
    limits = "--limit", "body_bytes=20000", "--limit", "queued_jobs=2", "--limit", "states=5000"
    with start_server(tmp_path_factory.mktemp("jobs"), *limits) as server:
        yield server.url
