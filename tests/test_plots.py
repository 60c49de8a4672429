import numpy as np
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
