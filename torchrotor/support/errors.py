"""The ways in which a computation is refused, given up or doubted."""


class InputError(ValueError):
    """An argument, key or file is wrong. The command line exits with status 2."""


class ComputationError(RuntimeError):
    """A computation on valid input failed or did not converge. The command line exits with status 1."""


class UnreliableEstimate(UserWarning):
    """The chains were too short, or too far from equilibrium, for their error bar to be trusted."""


class SlowDerivatives(UserWarning):
    """A module cannot be traced, so autograd takes its derivatives. They are right, but slow."""
