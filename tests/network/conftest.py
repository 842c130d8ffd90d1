import pytest


@pytest.fixture(params=["nqt", "preconditioned"])
def network(request, perturbed):
    return perturbed(request.param)
