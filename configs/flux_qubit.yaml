# A flux qubit of three junctions, and its spectrum against the flux
#   torchrotor sweep flux_qubit
hamiltonian:
  circuit:
    - [JJ, 0, 1, EJ=1, ECJ=0.016]
    - [JJ, 0, 2, EJ, ECJ]
    - [JJ, 1, 2, 0.8, 0.021]
    - [C, 0, 1, ECg=0.83]
    - [C, 0, 2, ECg]
  flux: 0.47
solver: {num_states: 4}
sweep:
  method: solve
  key: hamiltonian.flux
  values: {start: 0.45, stop: 0.55, num: 41}
