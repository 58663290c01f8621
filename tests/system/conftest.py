import pytest

from rigs.site import Site, new_site


@pytest.fixture
def make_site(tmp_path, processes):
    def make(name="site", *arguments, **flags):
        return Site(processes, tmp_path / name, new_site(tmp_path / name, *arguments, **flags))

    return make
