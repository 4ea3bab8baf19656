"""Run the LightningModule under a Trainer of your own, with stock callbacks and a stock scheduler."""

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.optim.lr_scheduler import CosineAnnealingLR

from torchrotor import VMC, RotorHamiltonian, RotorRBM, SRSettings, lattice

hamiltonian = RotorHamiltonian(lattice.chain(6, periodic=True), h=5.0, beta=1.0)
settings = SRSettings(scheduler=lambda optimizer: CosineAnnealingLR(optimizer, T_max=1000))
module = VMC(hamiltonian, RotorRBM(6, seed=0), optimizer=settings, reference_energy=9.577701270)
callbacks = [EarlyStopping("energy_std", patience=3), ModelCheckpoint(monitor="energy_std")]
Trainer(max_steps=1000, devices=1, callbacks=callbacks, default_root_dir="logs").fit(module)
print(module.state.energy)
