"""The run file of the paper's C++ code, cnqs, as sections of a config. What it leaves out is the paper's protocol."""

import math
from typing import Annotated, Any

from pydantic import BaseModel, Field, ValidationError

from torchrotor.app.fields import Count, Natural, Number, Positive, Strict
from torchrotor.app.messages import explain
from torchrotor.support.errors import InputError


class _RBM(Strict):
    num_hidden: Count | None = None
    init_bias_range: Annotated[Number, Field(ge=0)] = 1.0
    init_weight_std: Positive | None = None


class _Metropolis(Strict):
    num_steps: Count | None = None
    warm_steps: Natural | None = None
    cherry_pick: Count | None = None
    bump_size: Positive = 3.5


class _GradientDescent(Strict):
    num_steps: Natural | None = None
    lr: Positive = 1e-2


class _StochasticReconfiguration(Strict):
    sr_reg: Positive = 1e-6


class _Output(Strict):
    prefix: str | None = None
    frequency: Count | None = None
    model: bool = True  # the checkpoint is always written
    samples: bool = False


class _Run(BaseModel):
    rbm: _RBM = _RBM()
    metropolis: _Metropolis = _Metropolis()
    gradient_descent: _GradientDescent = _GradientDescent()
    stoch_reconfig: _StochasticReconfiguration = _StochasticReconfiguration()
    output: _Output = _Output()


SECTIONS = frozenset(_Run.model_fields)


def translate(tree: dict[str, Any], num_sites: int, file: str) -> dict[str, dict[str, Any]]:
    try:
        run = _Run.model_validate(tree)
    except ValidationError as error:
        raise InputError(explain(error, file, (), file, _Run)) from None
    descent, output = run.gradient_descent, run.output
    trainer = {"max_steps": descent.num_steps, "checkpoint_every": output.frequency, "out": output.prefix or None}
    plain = {"momentum": 0, "max_step": None, "decay_steps": None}
    return {
        "ansatz": {"kind": "rbm", **run.rbm.model_dump()},
        "sampler": _sampler(run.metropolis, num_sites, file),
        "optimizer": {"lr": descent.lr, "diag_shift": run.stoch_reconfig.sr_reg, **plain},
        "trainer": {key: value for key, value in trainer.items() if value is not None}
        | {"save_samples": output.samples},
    }


def _sampler(section: _Metropolis, num_sites: int, file: str) -> dict[str, Any]:
    """cnqs counts proposals in one chain. The same counts are shared among many chains, and rounded up to sweeps."""
    spacing = section.cherry_pick or 5 * num_sites
    dropped = 1000 * num_sites if section.warm_steps is None else section.warm_steps
    proposals = section.num_steps or dropped + 1000 * spacing
    samples = (proposals - dropped) // spacing
    if samples < 2:
        raise InputError(
            f"{file}: metropolis: {proposals} num_steps, less {dropped} warm_steps, leave under two samples at a "
            f"cherry_pick of {spacing}. Raise num_steps."
        )
    chains = max(count for count in range(1, min(math.ceil(samples / 4), 1024) + 1) if samples % count == 0)
    sweeps = {"thinning": math.ceil(spacing / num_sites), "burn_in": math.ceil(dropped / (chains * num_sites))}
    return {"num_samples": samples, "num_chains": chains, "step_size": section.bump_size, **sweeps}
