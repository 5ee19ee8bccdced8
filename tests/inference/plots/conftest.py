import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def figures():
    """Render whatever a test drew, since matplotlib reads labels only then."""
    pyplot.switch_backend("agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).draw_without_rendering()
    pyplot.close("all")
