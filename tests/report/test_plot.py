import subprocess
import sys

import pytest

from support import descend, parameter
from torch_cgm import CGM, plot

pytestmark = pytest.mark.host_only


def test_each_value_is_drawn_against_its_bound_as_that_changes(tmp_path):
    optimizer, history = CGM([x := parameter([0.0, 1.0])], lr=0.1), [{"step": 0, "loss": 1.0}]
    cap = optimizer.add_constraint(lambda: x[0], name=r"$5 \nonsense{ and $6")
    optimizer.add_constraint(lambda: x * 1, lower=-1.0, upper=2.0, name="band")
    optimizer.add_constraint(lambda: x * 1, upper=[3.0, 4.0], name="uneven")
    for step in range(1, 6):
        cap.upper = step / 100
        descend(optimizer, lambda: -x.sum())
        history.append(optimizer.metrics() | {"step": 10 * step})
    single, band, uneven, multiplier, *_ = plot(history, tmp_path / "run.png").axes

    def drawn(axes):
        return [line.get_ydata().tolist() for line in axes.lines]

    def logged(*keys):
        return [[entry[key] for entry in history[1:]] for key in keys]

    assert drawn(single) == [*logged(f"{cap.name}/value"), [0.01, 0.02, 0.03, 0.04, 0.05]]
    assert drawn(band) == [*logged("band/lowest", "band/highest"), [-1] * 5, [2] * 5]
    assert drawn(uneven) + drawn(multiplier) == logged("uneven/violation", f"{cap.name}/multiplier")
    assert single.lines[0].get_xdata().tolist() == [10, 20, 30, 40, 50]
    assert single.get_title() == cap.name and (tmp_path / "run.png").stat().st_size > 1000


def test_a_history_with_no_constraint_is_refused():
    with pytest.raises(ValueError, match="no constraint"):
        plot([{"loss": 1.0}])


def test_the_package_imports_without_matplotlib():
    script = "import sys; sys.modules['matplotlib'] = None; import torch_cgm; torch_cgm.plot([])"
    assert (
        b"needs matplotlib"
        in subprocess.run([sys.executable, "-c", script], capture_output=True).stderr
    )
