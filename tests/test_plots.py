import numpy as np
import pandas as pd
import pytest

import mlquad as mq


def test_reference_lines_have_their_slopes():
    cost = 10.0 ** np.arange(1, 6)
    ax = mq.plot_convergence({"a": (cost, 1 / cost)}, slopes=[-0.5, -2])
    slopes = [np.polyfit(*np.log(line.get_data()), 1)[0] for line in ax.lines]
    assert slopes == pytest.approx([-1, -0.5, -2])


def test_mismatched_curve_is_named():
    with pytest.raises(ValueError, match="'a' needs"):
        mq.plot_convergence({"a": ([1, 2], [1])})


def test_estimates_are_drawn_with_their_intervals():
    first = pd.DataFrame({"estimate": [1.0, 2.0], "bse": [0.5, np.inf]}, index=["a", "b"])
    ax = mq.plot_estimates({"one": first, "other": first[1:].assign(bse=1.0, integration_error=0.1)})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    ends = [
        segment[:, 0]
        for lines in ax.collections
        if hasattr(lines, "get_segments")
        for segment in lines.get_segments()
    ]
    np.testing.assert_allclose(ends, [[0.02, 1.98], [2, 2], [1, 1], [2, 2], [0.04, 3.96], [1.9, 2.1]])
