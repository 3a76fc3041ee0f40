import pytest


@pytest.fixture(params=["engine alone", "with the finish"])
def each_method(request, monkeypatch):
    if request.param == "engine alone":
        monkeypatch.setattr("torch_oco.robust.linear._finish._MOST_ENTRIES", 0)
