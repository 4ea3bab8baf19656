"""Edge lists, the files of cnqs, and the limits on any input."""

import numpy as np
import pytest
import scipy.io

from tests.app.test_train_command import result_in
from tests.support import CHAIN_ENERGY, chain, kronecker_matrix
from torchrotor import InputError
from torchrotor.app.cli import main
from torchrotor.app.config import dump_config, load_config
from torchrotor.app.inputs import limits
from torchrotor.app.inputs.graph_file import read_graph
from torchrotor.app.problem import build_hamiltonian
from torchrotor.app.problem_keys import GraphFile

CLEAN = "j,k,beta\n0,1,1.5\n2,1,-0.25\n"
EDGES = [[0, 1, 1.5], [2, 1, -0.25]]


@pytest.fixture
def read(tmp_path):
    def edges(content, num_sites=None):
        (tmp_path / "edges.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(tmp_path / "edges.csv", GraphFile(num_rotor=num_sites))["edges"]

    return edges


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(f"# résumé\n{CLEAN}".encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", " , "),
        "0 1   1.5  # strong\n\n% weak\n  2\t1 -2.5E-1",
        "sep=;\nJ;K;Beta\n0;1;1,5\n;;\n2;1;−0,25;\n",
        "0 1 1,5\n2 1 -0,25",
        "Chain of 3 rotors, May 2024,,\n,,\n" + CLEAN,
        '"j","k","beta"\n"0","1","1,5"\n"2","1","-0,25"',
        "weight (meV),source,target,note\n1.5,0,1,strong\n-0.25,2,1,\n",
        ",j,k,beta\n0,0,1,1.5\n1,2,1,-0.25",
        ",0,1,1.5\n,2,1,-0.25",
        "# beta j k\n1.5e+00 0.0e+00 1.0e+00\n-2.5D-01 2.0 1.0",
        "0 1 {'weight': 1.5}\n2 1 {'weight': -0.25}",
    ],
    ids=range(19),
)
def test_any_usual_way_of_saving_reads_the_same(read, content):
    assert read(content) == EDGES


@pytest.mark.parametrize(
    "content", ["0,1\n1,2", "source\ttarget\n0\t1\n1\t2\n", "0 1 {}\n1 2 {}", "id;i;j\n7;0;1\n8;1;2"]
)
def test_weights_are_optional(read, content):
    assert read(content) == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("j,k,beta\n", "no edge"),
        (CLEAN + "1,1,1", r"line 4 \(1, 1\) is a self-loop"),
        (CLEAN + "\n1,0,2", r"line 5 \(1, 0\) repeats edge on line 2"),
        ("1,2\n2,3", "1-based"),
        (CLEAN + "0,-1,1", "line 4 .* leaves the sites"),
        (CLEAN + "0,2,nan", "line 4: .*finite"),
        (CLEAN + "0,2,1e999", "line 4: .*finite"),
        (CLEAN + "0,2,#N/A", "line 4: .*no number"),
        (CLEAN + "0,2,", "line 4: a weight is missing"),
        (CLEAN + "0,2,1,5", "line 4: .*0.5 and not 0,5"),
        (CLEAN + "0,2.5,1", "line 4: .*whole number"),
        (CLEAN + "Total,,1.25", "line 4: .*start the line with #"),
        ("O,1,1.5\n2,1,1", "line 1: the site `O`"),
        ("0,1\n1,2,3", "line 2: it has 3 fields"),
        ('0,1,"1,500"', "decimals or thousands"),
        ("i,j,J\n0,1,2", "2β"),
        ("j,k,length\n0,1,2", "leaves open"),
        ("%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.0", "MatrixMarket"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
    ids=range(19),
)
def test_a_mistake_names_the_file_the_line_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"edges\.csv.*{message}"):
        read(content)


def test_a_config_takes_in_the_edges_beside_it(read, tmp_path):
    assert read("1,2\n2,3", num_sites=4) == [[1, 2], [2, 3]]
    read(CLEAN)
    (tmp_path / "run.yaml").write_text("hamiltonian: {edges: edges.csv, vertex_weight: {uniform: [1, 2], seed: 3}}")
    config = load_config(tmp_path / "run.yaml")
    (tmp_path / "edges.csv").unlink()
    with pytest.raises(InputError, match=r"run\.yaml: hamiltonian\.edges: there is no file edges\.csv"):
        load_config(tmp_path / "run.yaml")
    (tmp_path / "run.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "run.yaml") == config
    assert build_hamiltonian(config.hamiltonian).beta.tolist() == [1.5, -0.25]


@pytest.fixture
def cnqs(tmp_path, monkeypatch):
    """A run file, and beside it the chain of three rotors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    edges = "".join(f"- j: {j}\n  k: 1\n  beta: 1.000000e+00\n" for j in (0, 2))
    (tmp_path / "in/three.yaml").write_text(f"---\nnum_rotor: 3\nvertex_weight: 5.000000e+00\nedges:\n{edges}")
    (tmp_path / "in/run.yaml").write_text(
        "hamiltonian: three.yaml\nrbm: {num_hidden: 12, init_bias_range: 1.0, init_weight_std: 0.3}\n"
        "metropolis: {num_steps: 12000, warm_steps: 3000, cherry_pick: 9, bump_size: 3.5}\n"
        "gradient_descent: {num_steps: 200, lr: 1e-2}\nstoch_reconfig: {sr_reg: 1e-6}\n"
        "output: {prefix: runs/three, frequency: 100, model: true, samples: true}"
    )
    return tmp_path


def test_a_run_file_of_cnqs_trains_and_solves(cnqs):
    assert main(["train", "in/run.yaml", "--quiet"]) == main(["solve", "in/run.yaml", "--out", "exact"]) == 0
    result, config = result_in(cnqs / "runs/three"), load_config(cnqs / "runs/three/config.yaml")
    assert result["energy"] == pytest.approx(CHAIN_ENERGY[3], rel=1e-3)
    assert result_in(cnqs / "exact")["energy"] == pytest.approx(CHAIN_ENERGY[3], abs=1e-8)
    sampler, optimizer = config.sampler, config.optimizer
    assert (sampler.num_samples, 3 * sampler.thinning, 3 * sampler.num_chains * sampler.burn_in) == (1000, 9, 3000)
    assert (optimizer.lr, optimizer.diag_shift, optimizer.momentum, result["steps"]) == (0.01, 1e-6, 0, 200)
    assert np.load(cnqs / "runs/three/samples/step-000200.npy").shape == (4, 250, 3, 2)
    assert main(["train", "in/run.yaml"]) == 2


@pytest.mark.parametrize(
    "flags", ["", "--num-power-iter 900 --tol-power-iter 1e-15 --num-cg-iter 200 --tol-cg-iter 1e-14"]
)
def test_the_flags_of_cnqs_and_its_state_file(cnqs, flags):
    (cnqs / "in/three.yaml").write_text((cnqs / "in/three.yaml").read_text().replace("5.000000e+00", "[3, 4, 7]"))
    words = "solve --hamiltonian-file-name in/three.yaml --max-freq 3 --ground-state-file-name psi.mm --out exact"
    assert main([*words.split(), *flags.split()]) == 0
    assert result_in(cnqs / "exact")["method"] == ("inverse_power" if flags else "auto")
    values, vectors = np.linalg.eigh(kronecker_matrix(chain(3, h=[3, 4, 7]), 3)[0].toarray())
    np.testing.assert_allclose(scipy.io.mmread(cnqs / "psi.mm"), abs(vectors[:, :1]), atol=1e-6)
    assert result_in(cnqs / "exact")["energy"] == pytest.approx(values[0], abs=1e-11)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "run",
            "cherry_pick",
            "cherry_pik",
            "run.yaml: metropolis.cherry_pik: unknown key. Did you mean `cherry_pick`",
        ),
        ("run", "12000", "3000", "run.yaml: metropolis: .*Raise num_steps"),
        ("run", "three.yaml", "four.yaml", "no file four.yaml"),
        ("three", "5.000000e+00", "-5", "three.yaml: hamiltonian.vertex_weight: .*h ≥ 0"),
        ("three", "j: 2", "j: 1", "three.yaml: hamiltonian.edges: .*self-loop"),
    ],
)
def test_a_mistake_in_a_file_of_cnqs_names_that_file(cnqs, file, old, new, message):
    path = cnqs / f"in/{file}.yaml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_config(cnqs / "in/run.yaml")


def test_a_value_that_the_library_refuses_comes_with_its_file(cnqs, capsys):
    (cnqs / "in/three.yaml").write_text("num_rotor: 2\nvertex_weight: 0\nedges: [[0, 1]]")
    assert main(["solve", "in/three.yaml"]) == 2
    assert "in/three.yaml: hamiltonian.vertex_weight: h is 0 at the connected sites" in capsys.readouterr().err


LAUGHS = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("content", "message"),
    [("[" * 10**6, "nesting"), ('{"a":\t' * 10**5, "nesting"), (LAUGHS, "aliases"), ("a: &a [*a]", "own anchor")],
    ids=["deep", "deep JSON", "aliases", "loop"],
)
def test_a_file_past_a_limit_is_refused(tmp_path, content, message):
    (tmp_path / "run.yaml").write_text(content)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "run.yaml")


def test_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "run.yaml").open("wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        load_config(tmp_path / "run.yaml")
    with pytest.raises(InputError, match="1,000,000 edges"):
        read("0,1\n" * (2 * limits.MAX_EDGES + 200))
    with pytest.raises(InputError, match="below 1,000,000"):
        read("0,1e9")
