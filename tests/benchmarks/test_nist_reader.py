import numpy as np
import pytest

from benchmarks import nist
from benchmarks.nist_problems import digits, read

# NIST's layout, with made-up data that lie on y = 2x³.
FILE = """Data:          1 Response Variable
               y  = b1*x**b2  +  e
  b1 =   1     0.7    2.0E+00  1.0E-02
  b2 =   5     4      3.0E+00  2.0E-02

Data:   y      x
      2.0E0    1.0E0
     16.0E0    2.0E0
     54.0E0    3.0E0
"""


def test_a_file_is_read_fitted_and_scored(tmp_path):
    path = tmp_path / "DanWood.dat"
    path.write_text(FILE)
    data = read(path)
    np.testing.assert_array_equal(data.starts, [[1, 5], [0.7, 4]])
    summary = nist.summarise([nist.run(data, start, peers=False) for start in (1, 2)])
    assert [row["Runs that match"] for row in summary] == ["2 of 2", "0 of 2"]


def test_the_worst_entry_sets_the_score():
    assert digits([1.0, 2.002], np.array([1.0, 2.0])) == pytest.approx(3)
    assert digits([1.0, np.nan], np.array([1.0, 2.0])) == 0
