# A transmon's levels and charge dispersion, in GHz
#   torchrotor solve transmon
#   torchrotor sweep transmon
hamiltonian:
  circuit:
    - [JJ, 0, 1, EJ=15, EC=0.3]
  offset_charge: 0.25
solver: {num_states: 3}
sweep:
  method: solve
  key: hamiltonian.offset_charge
  values: {start: 0, stop: 1, num: 21}
