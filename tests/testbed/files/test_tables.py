import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import InputError
from testbed.files.channels import read_channels
from testbed.files.tables import Table

CHANNELS = np.array([[1.5 - 2j, 0.25 + 1j, -3j], [2 + 0.5j, -1 - 1j, 4 + 0j]])


def numbers(path, text):
    path.write_text(text, encoding="utf-8")
    table = Table(path, ["name", "gain_db"])
    return [table.number(line, "gain_db") for line in table.rows]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name,gain_db\na,1.200\nb,-3e2", [1.2, -300]),
        ("Title\n\nName;Gain (dB)\na;1,200\nb;0,5\n;", [1.2, 0.5]),
        ("name;gain_db\na;1.200\nb;0,5", [1200, 0.5]),
        ("name;gain_db\na;2.400.000,5\nb;1 200", [2400000.5, 1200]),
        ('# name,gain_db\na,"1,200"\n# b,7\nc,\N{MINUS SIGN}0.5', [1200, -0.5]),
        ("gain_db\tname\n1.200\ta", [1.2]),
    ],
)
def test_numbers_are_read_as_meant(tmp_path, text, expected):
    assert numbers(tmp_path / "table.csv", text) == expected


@pytest.mark.parametrize("row", ["a;1,200", "a;1.200", "a;1;2", "a;3 dB", "a;nan", "a;1,2,3", "a;"])
def test_a_doubtful_number_names_its_line(tmp_path, row):
    with pytest.raises(InputError, match="line 3"):
        numbers(tmp_path / "table.csv", f"name;gain_db\n\n{row}")


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), st.sampled_from([",.", ";,", ";.", "\t,", "\t."]))
def test_any_numbers_come_back_in_any_dialect(tmp_path_factory, values, dialect):
    separator, mark = dialect
    rows = [f"x{separator}{repr(value).replace('.', mark)}" for value in [0.5, *values]]
    text = "\n".join([f"name{separator}gain_db", *rows])
    assert numbers(tmp_path_factory.getbasetemp() / "table.csv", text) == [0.5, *values]


@pytest.mark.parametrize(
    "text",
    [
        " (1.5-2j)  (0.25+1j)  (0-3j)\n (2+0.5j)  (-1+-1j)  (4+0j)",
        ",0,1,2\n0,(1.5-2j),(0.25+1j),-3j\n1,(2+0.5j),(-1-1j),(4+0j)",
        "h0_re,h0_im,Real 1,Imag 1,re2,im2\n1.5,-2,0.25,1,0,-3\n2,0.5,-1,-1,4,0",
        "1;2;3\n1,5 - 2i;0,25+1i;-3i\n2+0,5i;-1-1i;4",
    ],
    ids=["numpy", "pandas", "pairs", "spreadsheet"],
)
def test_channel_tables_of_common_tools(tmp_path, text):
    (tmp_path / "h.csv").write_text(text)
    np.testing.assert_array_equal(read_channels(tmp_path / "h.csv", antenna_axis=1)[:, 0], CHANNELS)


def test_channel_columns_out_of_order_are_refused(tmp_path):
    (tmp_path / "h.csv").write_text("h1,h0\n1j,2j\n3j,4j")
    with pytest.raises(InputError, match="rising order"):
        read_channels(tmp_path / "h.csv", antenna_axis=1)
