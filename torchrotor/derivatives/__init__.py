"""Derivatives of any nn.Module's log ψ, by the rotors and by the parameters."""
