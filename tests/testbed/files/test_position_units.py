import numpy as np
import pytest

from testbed import InputError
from testbed.files.positions import describe_span, read_positions

PANEL = np.array([[0.06 * (n % 4), 0.06 * (n // 4)] for n in range(8)])


@pytest.mark.parametrize("rows", [np.c_[range(8), PANEL], np.c_[PANEL, 8:0:-1], np.c_[1:9, 0.06 * np.arange(8)]])
@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
def test_a_column_that_counts_the_antennas_is_not_taken_for_metres(tmp_path, rows, name):
    np.save(tmp_path / name, rows) if "npy" in name else np.savetxt(tmp_path / name, rows, delimiter=",")
    with pytest.raises(InputError, match="may hold the antennas' numbers"):
        read_positions(tmp_path / name)


@pytest.mark.parametrize(
    "text", ["Measured in mm\nx,y\n0,0\n60,0\n", "# x_in y_in\n0 0\n2 0\n", "# wavelengths\n0 0\n.5 0"]
)
def test_a_unit_outside_the_header_is_not_passed_over(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match="names a unit outside"):
        read_positions(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("text", "second", "warned"),
    [
        ("x,y\n0,0\n6,0\n", [6, 0, 0], True),
        ("0,0\n1,0\n2,0\n", [1, 0, 0], True),
        ("x (m),y (m)\n0,0\n6,0\n", [6, 0, 0], False),
        ("# z x\n0 0\n0.1 0.2\n", [0.2, 0, 0.1], False),
    ],
)
def test_metres_are_stated_where_they_are_an_unlikely_guess(tmp_path, caplog, text, second, warned):
    (tmp_path / "a.txt").write_text(text)
    assert (read_positions(tmp_path / "a.txt")[1], "read in metres" in caplog.text) == (second, warned)


def test_the_span_is_given_along_each_axis_that_has_one():
    told = describe_span(np.c_[PANEL[:, 0], np.zeros(8), PANEL[:, 1]], 0.12)
    assert told == "The array spans 0.18 m along x, 0.06 m along z: at most 1.5 wavelengths."
