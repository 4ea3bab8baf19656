"""The LightningModule under a stock Trainer."""

import csv

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

from tests.support import CHAIN_ENERGY, chain
from torchrotor import VMC, InputError, MetropolisSampler, RotorRBM, SRSettings


def module(**options):
    return VMC(chain(3), RotorRBM(3, seed=0), sampler=MetropolisSampler(400), **options)


def trainer(folder, **options):
    settings = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False} | options
    return pl.Trainer(default_root_dir=folder, accelerator="cpu", **settings)


def test_a_trainer_with_all_its_defaults(tmp_path, capsys):
    vmc = module()
    stock = pl.Trainer(default_root_dir=tmp_path, max_steps=200, devices=1)
    stock.fit(vmc)
    assert stock.global_step == 200
    assert vmc.state.energy.mean == pytest.approx(CHAIN_ENERGY[3], rel=2e-4)
    assert "±" in capsys.readouterr().out
    (saved,) = tmp_path.glob("lightning_logs/version_0/checkpoints/*.ckpt")
    restored = VMC.load_from_checkpoint(
        saved, weights_only=True, hamiltonian=chain(3), ansatz=RotorRBM(3), sampler=MetropolisSampler(400)
    )
    assert torch.equal(restored.state.ansatz.weight, vmc.state.ansatz.weight)


def test_the_stock_progress_bar_shows_the_error(tmp_path, capsys):
    trainer(tmp_path, max_steps=3, enable_progress_bar=True, callbacks=[TQDMProgressBar()]).fit(module())
    assert "energy=" in (shown := capsys.readouterr().out)
    assert " ± " in shown


def test_early_stopping(tmp_path):
    stock = trainer(tmp_path, max_steps=1000, callbacks=[EarlyStopping("energy_std", stopping_threshold=0.1)])
    stock.fit(module(steps_per_epoch=10))
    assert 10 <= stock.global_step < 300
    assert stock.callback_metrics["energy_std"] < 0.1


def test_model_checkpoint_monitors_a_fresh_metric(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="energy_std", every_n_train_steps=7, save_top_k=3)
    trainer(tmp_path, max_steps=21, callbacks=[best]).fit(module())
    assert len({float(score) for score in best.best_k_models.values()}) == 3
    assert torch.load(best.best_model_path, weights_only=True)["global_step"] == 21


def test_stock_scheduler_monitor_and_logger(tmp_path):
    settings = SRSettings(lr=0.02, scheduler=lambda optimizer: StepLR(optimizer, step_size=10, gamma=0.5))
    logger = CSVLogger(tmp_path)
    stock = trainer(
        tmp_path, max_steps=30, logger=logger, log_every_n_steps=10, callbacks=[LearningRateMonitor("step")]
    )
    stock.fit(module(optimizer=settings, reference_energy=CHAIN_ENERGY[3]))
    with open(logger.experiment.metrics_file_path) as stream:
        rows = list(csv.DictReader(stream))
    ours = [row for row in rows if row["energy"]]
    assert [(int(row["step"]), float(row["lr"])) for row in ours] == [(1, 0.02), (10, 0.02), (20, 0.01), (30, 0.005)]
    assert [float(row["lr-SR"]) for row in rows if row["lr-SR"]] == [0.02, 0.01, 0.005]
    assert float(ours[-1]["relative_error"]) == pytest.approx(abs(float(ours[-1]["energy"]) / CHAIN_ENERGY[3] - 1))


def test_a_plateau_scheduler_gets_the_energy(tmp_path):
    stock = trainer(tmp_path, max_steps=150)
    stock.fit(
        module(optimizer=SRSettings(lr=0.02, scheduler=lambda optimizer: ReduceLROnPlateau(optimizer, patience=20)))
    )
    assert stock.optimizers[0].param_groups[0]["lr"] < 0.02
    assert stock.lr_scheduler_configs[0].scheduler.best == pytest.approx(CHAIN_ENERGY[3], rel=0.05)


def test_an_ansatz_without_parameters_is_refused():
    with pytest.raises(InputError, match="no trainable parameter"):
        VMC(chain(3), RotorRBM(3).requires_grad_(False))
