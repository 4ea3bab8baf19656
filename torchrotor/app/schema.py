"""The keys of a config file, with their types, ranges and defaults. docs/config.md explains them."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_serializer,
    model_validator,
)

from torchrotor.app.inputs.limits import MAX_EDGES
from torchrotor.support import defaults
from torchrotor.support.checks import sphere_dimension


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _sphere(value: Any) -> Any:
    if (dim := sphere_dimension(value)) is None:
        raise ValueError(f"must be a sphere from S1, the circle, to S99, not {value!r}")
    return f"S{dim}"


def _count_tag(value: Any) -> str:
    """A tag names a branch of a union. The angle brackets let messages leave it out of a key's path."""
    return "<list>" if isinstance(value, list | tuple) else "<one>"


_one_or_list = Discriminator(_count_tag)
_any_case = BeforeValidator(_lower)

Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
Integer = Annotated[int, Field(ge=-(2**62), le=2**62), BeforeValidator(_no_truth_value)]
Natural = Annotated[Integer, Field(ge=0)]
Count = Annotated[Integer, Field(ge=1)]
Counts = Annotated[Annotated[Count, Tag("<one>")] | Annotated[list[Count], Tag("<list>")], _one_or_list]
Flags = Annotated[Annotated[bool, Tag("<one>")] | Annotated[list[bool], Tag("<list>")], _one_or_list]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, value: Any) -> Any:
        return {} if value is None else value


class Section(Strict):
    """A part of a config."""


class Lattice(Section):
    kind: Annotated[Literal["chain", "square", "cubic", "triangular", "honeycomb", "hyperbolic", "complete"], _any_case]
    size: Counts
    periodic: Flags = False
    tiling: tuple[Count, Count] | None = None

    @model_validator(mode="after")
    def _tiling_if_hyperbolic(self) -> "Lattice":
        if (self.kind == "hyperbolic") != (self.tiling is not None):
            raise ValueError("`tiling: [p, q]` goes with `kind: hyperbolic`, and each needs the other")
        if self.kind == "hyperbolic" and self.periodic is not False:
            raise ValueError("a hyperbolic tiling is open, so leave out `periodic`")
        return self


class Random(Section):
    uniform: tuple[Number, Number] | None = None
    normal: tuple[Number, Number] | None = None
    choice: Annotated[list[Number], Field(min_length=1)] | None = None
    seed: Natural = 0

    @model_validator(mode="after")
    def _one_distribution(self) -> "Random":
        if sum(value is not None for value in (self.uniform, self.normal, self.choice)) != 1:
            raise ValueError("give one of `uniform: [low, high]`, `normal: [mean, std]` and `choice: [values]`")
        return self


Weights = Annotated[
    Annotated[Number, Tag("<one>")] | Annotated[list[Number], Tag("<list>")] | Annotated[Random, Tag("<random>")],
    Discriminator(lambda value: "<random>" if isinstance(value, dict | Random) else _count_tag(value)),
]


class Edge(Section):
    j: Integer
    k: Integer
    beta: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) in (2, 3):
            value = dict(zip(("j", "k", "beta"), value, strict=False))
        if not isinstance(value, dict):
            raise ValueError(f"write an edge as [j, k], [j, k, beta] or {{j: 0, k: 1, beta: 1}}, not {value!r}")
        if value.get("beta", 0) is None:
            raise ValueError("`beta` is empty. Give a number, or leave the key out to use `edge_weight`")
        return value

    @model_serializer
    def _as_list(self) -> list[float]:
        return [self.j, self.k] if self.beta is None else [self.j, self.k, self.beta]


class GraphFile(Section):
    """The keys that say how to read a file of edges."""

    num_rotor: Count | None = None
    numbering: Annotated[Literal["auto", "from_0", "from_1", "labels"], _any_case] = "auto"
    count_line: bool | None = None
    simplify: bool = False
    weight_key: str | None = None


class Hamiltonian(GraphFile):
    lattice: Lattice | None = None
    edges: Annotated[list[Edge], Field(max_length=MAX_EDGES)] | None = None
    labels: list[int | str] | None = None
    edge_weight: Weights = 1.0
    vertex_weight: Weights = 1.0
    manifold: Annotated[str, BeforeValidator(_sphere)] = "S1"
    potential: Annotated[Literal["cosine", "geodesic"], _any_case] = "cosine"

    @model_validator(mode="after")
    def _one_graph(self) -> "Hamiltonian":
        explicit = self.edges is not None or self.num_rotor is not None
        if self.lattice is not None and explicit:
            raise ValueError("give either `lattice`, or `num_rotor` and `edges`, but not both")
        if self.lattice is not None and self.labels is not None:
            raise ValueError("`labels` goes with `edges`, and not with a lattice")
        if self.lattice is None and not (self.edges or self.num_rotor):
            raise ValueError("give a graph: `lattice: {kind: chain, size: 4}`, or `num_rotor` and `edges`")
        return self


class Deep(Section):
    kind: Annotated[Literal["deep"], _any_case] = "deep"
    channels: Annotated[Count, Field(le=1024)] = defaults.CHANNELS
    layers: Annotated[Count, Field(le=64)] = defaults.LAYERS


class RBM(Section):
    kind: Annotated[Literal["rbm"], _any_case] = "rbm"
    num_hidden: Count | None = None
    bias: bool = True
    init_weight_std: Positive | None = None
    init_bias_range: Annotated[Number, Field(ge=0)] = 0.0


class Jastrow(Section):
    kind: Annotated[Literal["jastrow"], _any_case]
    pairs: Annotated[Literal["edges", "all"], _any_case] = "edges"
    init_weight: Number = 0.0


class Bonds(Section):
    kind: Annotated[Literal["bonds"], _any_case]


class Custom(Section):
    """The config never names the class, so that opening a run folder runs no code of its choosing."""

    kind: Annotated[Literal["custom"], _any_case]
    options: dict[str, Any] = {}


class Product(Section):
    kind: Annotated[Literal["product"], _any_case]
    factors: Annotated[list["Ansatz"], Field(min_length=1)]


def ansatz_kind(value: Any) -> Any:
    """A section that names no kind is the deep ansatz, unless it has a key of the RBM."""
    if not isinstance(value, dict):
        return getattr(value, "kind", "deep")
    keys = [*RBM.model_fields, *Deep.model_fields]
    meant = {near for key in value for near in get_close_matches(str(key), keys, n=1)}  # so that a typo is found
    return _lower(value.get("kind", "rbm" if meant - Deep.model_fields.keys() else "deep"))


Ansatz = Annotated[
    Annotated[Deep, Tag("<deep>")]
    | Annotated[RBM, Tag("<rbm>")]
    | Annotated[Jastrow, Tag("<jastrow>")]
    | Annotated[Product, Tag("<product>")]
    | Annotated[Bonds, Tag("<bonds>")]
    | Annotated[Custom, Tag("<custom>")],
    Discriminator(lambda value: f"<{ansatz_kind(value)}>"),
]


class Sampler(Section):
    num_samples: Annotated[Integer, Field(ge=2)] = defaults.NUM_SAMPLES
    num_chains: Count | None = None
    rule: Annotated[Literal["auto", "single_rotor", "mala", "hmc"], _any_case] = "auto"
    thinning: Count | None = None
    burn_in: Natural = 0
    warmup: Natural = defaults.WARMUP
    step_size: Positive | None = None
    target_acceptance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    leapfrog_steps: Count | None = None


class Optimizer(Section):
    lr: Positive | None = None
    decay_steps: Positive | None = defaults.DECAY_STEPS
    diag_shift: Positive | None = None
    damping: Annotated[Number, Field(ge=0)] | None = None
    momentum: Annotated[Number, Field(ge=0, lt=1)] | None = None
    max_step: Positive | None = defaults.MAX_STEP
    space: Annotated[Literal["auto", "parameters", "samples"], _any_case] = "auto"
    precision: Annotated[Literal["auto", "double"], _any_case] = "auto"


class Trainer(Section):
    max_steps: Natural | None = None
    max_seconds: Positive | None = None
    patience: Annotated[Integer, Field(ge=5)] | None = None
    target_error: Positive | None = None
    start_from: str | None = None
    final_samples: Annotated[Integer, Field(ge=2)] | None = None
    seed: Natural = 0
    device: str = "auto"
    backend: Annotated[Literal["auto", "torch", "numba", "triton"], _any_case] = "auto"
    fused: bool = True
    chunk_size: Count | None = None
    reference_energy: Number | None = None
    log_every: Count = defaults.LOG_EVERY
    checkpoint_every: Count = defaults.CHECKPOINT_EVERY
    save_samples: bool = False
    out: str | None = Field(default=None, exclude=True)  # not stored, so that a stored config can be run again

    @field_validator("reference_energy")
    @classmethod
    def _not_zero(cls, value: float | None) -> float | None:
        if value == 0:
            raise ValueError("an error relative to 0 has no meaning, so leave this key out")
        return value

    @model_validator(mode="after")
    def _one_backend(self) -> "Trainer":
        if not self.fused and self.backend not in ("auto", "torch"):
            raise ValueError(f"`fused: false` means the back end torch, and not {self.backend}, so leave out one")
        return self

    @property
    def asked_backend(self) -> str:
        return self.backend if self.fused else "torch"


class Solver(Section):
    method: Annotated[Literal["auto", "inverse_power", "finite_difference", "dmrg"], _any_case] = "auto"
    tol: Positive | None = None
    charge: Integer = 0
    num_states: Count = 1
    charge_gap: bool = False
    max_freq: Count | None = None
    grid_points: Annotated[Integer, Field(ge=5)] = defaults.GRID_POINTS
    order: Literal[2, 4] = 4
    cg_tol: Positive = defaults.PAPER_TOL
    max_cg_iterations: Count = defaults.MAX_CG_ITERATIONS
    warm_start: bool = True
    max_bond_dimension: Annotated[Integer, Field(ge=2)] = defaults.MAX_BOND_DIMENSION
    max_iterations: Count = defaults.MAX_ITERATIONS
    max_seconds: Positive | None = None
    max_memory_gb: Positive | None = None
    device: str = "cpu"
    save_state: bool = True


class Measure(Section):
    num_samples: Annotated[Integer, Field(ge=2)] = defaults.FINAL_SAMPLES
    seed: Natural = 0


class Span(Section):
    start: Number
    stop: Number
    num: Annotated[Count, Field(le=10_000)]
    log: bool = False

    @model_validator(mode="after")
    def _same_sign(self) -> "Span":
        if self.log and self.start * self.stop <= 0:
            raise ValueError("with `log`, `start` and `stop` must have one sign, and not be 0")
        return self


class Sweep(Section):
    key: Annotated[str, _any_case]
    values: Annotated[
        Annotated[list[Any], Field(min_length=1), Tag("<list>")] | Annotated[Span, Tag("<span>")],
        Discriminator(lambda value: "<span>" if isinstance(value, dict | Span) else "<list>"),
    ]
    sizes: list[Count] | None = None
    warm_start: bool = True
    max_steps: Count | None = None

    @model_validator(mode="after")
    def _distinct(self) -> "Sweep":
        if self.sizes and len(set(self.sizes)) < len(self.sizes):
            raise ValueError("`sizes` lists a size twice")
        if self.key.partition(".")[0] not in ("hamiltonian", "ansatz", "sampler", "optimizer", "trainer", "measure"):
            raise ValueError("`key` must be one that training or measuring uses, such as hamiltonian.edge_weight")
        if self.sizes and self.key == "hamiltonian.lattice.size":
            raise ValueError("`key` and `sizes` both set the size, so leave out one")
        return self


class DMC(Section):
    time_step: Positive | None = None
    num_walkers: Annotated[Integer, Field(ge=8)] | None = None
    max_blocks: Annotated[Integer, Field(ge=8)] | None = None
    max_seconds: Positive | None = None
    target_error: Positive | None = None
    seed: Natural = 0


class Knot(Section):
    t: Annotated[Number, Field(ge=0)]
    vertex_weight: Weights | None = None
    edge_weight: Weights | None = None


class Evolve(Section):
    method: Annotated[Literal["variational", "exact"], _any_case] = "variational"
    vertex_weight: Weights | None = None
    edge_weight: Weights | None = None
    ramp_time: Positive | None = None
    schedule: list[Knot] | None = None
    t_end: Positive = 1.0
    num_points: Annotated[Count, Field(le=100_000)] = 11
    imaginary_time: bool = False
    start_from: str | None = None
    num_samples: Annotated[Integer, Field(ge=2)] | None = None
    measure_samples: Annotated[Integer, Field(ge=2)] | None = None
    diag_shift: Positive | None = None
    step_tol: Positive = defaults.STEP_TOL
    max_projection_error: Positive | None = None
    seed: Natural = 0
    tol: Positive = defaults.EVOLVE_TOL

    @model_validator(mode="after")
    def _one_protocol(self) -> "Evolve":
        if self.ramp_time is not None and self.schedule:
            raise ValueError("give either `ramp_time` or `schedule`, but not both")
        return self


class Config(Section):
    hamiltonian: Hamiltonian
    ansatz: Ansatz = Deep()
    sampler: Sampler = Sampler()
    optimizer: Optimizer = Optimizer()
    trainer: Trainer = Trainer()
    solver: Solver = Solver()
    measure: Measure = Measure()
    dmc: DMC = DMC()
    sweep: Sweep | None = None
    evolve: Evolve | None = None


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The sections that a field with this type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def keys_of(section: str) -> list[str]:
    """Those of all its kinds, in order."""
    return list(
        {key: None for model in models_in(Config.model_fields[section].annotation) for key in model.model_fields}
    )
