import os

import pytest

from alsh import _extension


@pytest.fixture(params=list(_extension.FORMS) or ["portable"])
def form(request, monkeypatch):
    if not _extension.native and not os.environ.get("CI"):  # CI must never pass by skipping
        pytest.skip("the native kernel is not built")
    monkeypatch.setenv("ALSH_NATIVE_FORM", request.param)
