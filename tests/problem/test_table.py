import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabmpi.errors import InputError
from slabmpi.problem.table import parse_table

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2 3000\n4 5 0.25",
        "1.5, -2, 3000\n4, 5, 0.25\n",
        "1.5,\t-2,\t3000,\n4,\t5,\t0.25,\n",
        "1,5;-2;3000\n4;5;0,25\n;;\n",
        "1,5\t-2\t3000\n4\t5\t0,25",
        "1,5  -2  3000\n4  5  0,25",
        '"1,5","-2","3000"\n"4","5","0,25"',
        '1.5,-2,"3,000.0"\n4,5,0.25',
        "sep=;\n1,5;-2;3.000,0\n4;5;0,25",
        "Speed; survey of 2024, line 7\n\n1.5 -2 3d3  # top\n\n4 5 2.5E-1\n",
        "2024 survey,,\na,b,c\n1.5,\u22122,3000\n4,5,.25",
        "% made in Octave\n,1.5,-2,3000\n,4,5,0.25",
    ],
)
def test_forms_of_one_table(text):
    assert parse_table(text).tolist() == [[1.5, -2, 3000], [4, 5, 0.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,500;2,500\n1,600;2,400", "on line 1 may have a decimal mark or a thousands"),
        ("1.500;2.500\n1.600;2.400", "may have a decimal mark or a thousands"),
        ("1.5;2,5\n1;2", 'line 1 has "2,5"'),
        ("1 2 3\n4 5\n6 7 8", "line 2.* has 2 values but line 1 has 3"),
        ("1,,3\n4,5,6", "line 1 has an empty cell"),
        ("1\t\t3\n4\t5\t6", "line 1 has an empty cell"),
        ("a,b,c\n1,2,\n4,5,", "line 2 has an empty cell"),
        ("1 2 x3\n4 5 6\n7 8 9", 'line 1 has "x3"'),
        ("nan nan\n4 5\n7 8", 'line 1 has "nan"'),
        ("#N/A,#N/A\n4,5\n7,8", 'line 1 has "#N/A"'),
        ("0,1,2\n0.5,0.1,0.2\n0.3,0.4,0.7", "first row counts up"),
        ("1 0.5 0.2\n2 0.1 0.2\n3 0.4 0.7", "first column counts up"),
        ("0 0 5.5\n0 1 6.5\n1 0 7.5\n1 1 8.5", "list of x, y, value"),
        ("just words", "no rows of numbers"),
    ],
)
def test_doubtful_tables_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text)


def test_the_user_settles_doubts():
    assert parse_table("1,500;2\n3;4", decimal=",")[0, 0] == 1.5
    assert parse_table("1,500;2\n3;4", decimal=".")[0, 0] == 1500
    assert parse_table("0,1,2\n0.5,0.1,0.2", confirmed=True).shape == (2, 3)


@seeded
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=8, max_size=8),
    st.sampled_from([",.", " .", "\t.", ";.", ";,", "\t,", " ,"]),
    st.sampled_from(["", "Wave speed\n\n", "# 1 2 3\n"]),
)
def test_written_tables_read_back(numbers, marks, title):
    array = np.reshape(numbers, (2, 4))
    rows = [marks[0].join(f"{x:.17e}".replace(".", marks[1]) for x in row) for row in array]
    assert (parse_table(title + "\n".join(rows)) == array).all()


@seeded
@given(st.text('0123 ,;.\t\n\n-e"#a|', max_size=30) | st.text(max_size=20))
def test_any_text_gives_a_table_or_an_input_error(text):
    try:
        table = parse_table(text)
    except InputError:
        return
    assert table.ndim == 2 and table.size > 0
