"""Results as a notebook shows them."""

import re
import sys

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from tests.support import ROOT, chain
from torchrotor import InputError, RotorRBM, VariationalState, dmc, evolve_exact, measure, plot, solve, train

pytestmark = pytest.mark.filterwarnings("ignore::torchrotor.UnreliableEstimate")


def test_each_result_has_a_short_repr_and_the_figure_of_its_own_numbers(tmp_path):
    state = train(chain(3), RotorRBM(3, seed=0), max_steps=8, final_samples=2000, out=tmp_path, log_every=1)
    found, exact = measure(state, num_samples=2), solve(chain(3), charge_gap=True)
    walk, trajectory = dmc(state, max_blocks=8, num_walkers=8), evolve_exact(chain(2), chain(2, h=8.0), 0.1, 3)
    assert state.energy.interval() in repr(state)
    assert state.energy.warning in repr(state.energy)
    assert walk.warning in repr(walk)
    assert f"charge_gap={exact.charge_gap}" in repr(exact)
    assert all(len(repr(result).splitlines()) < 20 for result in (state, found, exact, exact.state, walk, trajectory))

    in_memory, stored = (plot(source).axes[0].lines[0].get_xydata() for source in (state, tmp_path))
    np.testing.assert_allclose(in_memory, stored)
    assert plot(state, reference_energy=3.0).axes[0].lines[-1].get_ydata()[0] == 3.0
    np.testing.assert_array_equal(plot(found).axes[0].images[0].get_array(), found["correlations"].mean)
    np.testing.assert_array_equal(plot(exact).axes[0].images[0].get_array(), exact.correlations)
    assert list(plot(walk).axes[0].lines[0].get_ydata()) == [step.mean for step in walk.estimates]
    assert list(plot(trajectory).axes[0].lines[0].get_ydata()) == trajectory["bond_cosine"]
    assert plot(walk)._repr_png_().startswith(b"\x89PNG")
    for wrong, message in ((VariationalState(chain(3), state.ansatz), "no record"), (state.energy, "not Estimate")):
        with pytest.raises(InputError, match=message):
            plot(wrong)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the kernel is reached through files, and not over a network")
def test_the_tutorial_runs_and_its_numbers_agree(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)
    monkeypatch.chdir(tmp_path)
    client = NotebookClient(notebook, timeout=300)
    client.km = client.create_kernel_manager()
    client.km.transport, client.km.ip = "ipc", "kernel"
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    assert not [output.text for output in outputs if output.output_type == "stream"]
    assert sum("image/png" in data for data in shown) == 2
    assert sum('<progress value="300" max="300">' in data.get("text/html", "") for data in shown) == 3
    text = "\n".join(data["text/plain"] for data in shown if "text/html" not in data)
    exact = float(re.search(r"Solution\(([\d.]+)", text)[1])
    for start, bias in (("  energy ", 1e-4), (r"DMCResult\(", 0), (r"Estimate\(", 1e-3)):
        mean, error = map(float, re.search(start + r"([\d.]+) ± ([\d.]+)", text).groups())
        assert -4 * error < mean - exact < 4 * error + bias * exact
    mean, error, truth = map(float, re.search(r"Measured\(([\d.]+) ± ([\d.]+)\), ([\d.]+)", text).groups())
    assert abs(mean - truth) < 4 * error
