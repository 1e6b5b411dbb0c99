import pytest

from tests.real_clients.machine import CLIENTS, Machine


@pytest.fixture
def machine():
    with Machine() as made:
        yield made


@pytest.fixture(params=CLIENTS)
def client(request, machine):
    """Each client, as its user has it before a first night. Only Gemini CLI needs trust."""
    if request.param == "gemini":
        machine.trust("gemini")
    return request.param
