import os

import pytest

from alsh._base import extension


@pytest.fixture(params=list(extension.FORMS) or ["portable"])
def form(request, monkeypatch):
    if not extension.native and not os.environ.get("CI"):  # CI must never pass by skipping
        pytest.skip("the native kernel is not built")
    monkeypatch.setenv("ALSH_NATIVE_FORM", request.param)
