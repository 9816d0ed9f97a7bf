import pytest

from support.service import serve


@pytest.mark.slow
def test_a_plot_names_the_limit_that_the_cells_come_near(store, packhal, tmp_path):
    serve("demo", store, 20)
    assert packhal("plot", "--store", store, "--out", tmp_path / "a.svg").status == 0
    picture = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert "overvoltage limit" in picture
    assert "undervoltage limit" not in picture
