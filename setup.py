"""The one setting that setup.cfg cannot hold: configs/ goes into the wheel as torchrotor/configs."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["torchrotor*"]), "torchrotor.configs"],
    package_dir={"torchrotor": "torchrotor", "torchrotor.configs": "configs"},
)
