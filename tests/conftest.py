import pytest

import dolfinx_frac._forms.source as source

pytest.register_assert_rewrite("support")


@pytest.fixture
def builds(monkeypatch):
    """A list that gets an entry each time a nonlocal operator is built."""
    record, build = [], source.build_operator
    monkeypatch.setattr(source, "build_operator", lambda *a: record.append(1) or build(*a))
    return record
