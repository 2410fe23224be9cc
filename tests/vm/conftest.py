"""The tests of a class are the chapters of one device's life, and run in order."""
import pytest


@pytest.fixture
def vm(device, request):
    if request.session.testsfailed > vars(device).setdefault("failures", request.session.testsfailed):
        pytest.skip("an earlier chapter failed")
    return device
