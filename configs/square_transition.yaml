# The superfluid transition of the square lattice, from 4×4, 6×6 and 8×8
#   torchrotor sweep square_transition
hamiltonian:
  lattice: {kind: square, size: 4, periodic: true}
  vertex_weight: 1.0
  edge_weight: 0.12
ansatz: {kind: deep, layers: 3}
sampler: {num_samples: 512, warmup: 25}
optimizer: {decay_steps: 40}
trainer: {max_steps: 150}
measure: {num_samples: 50000}
sweep:
  key: hamiltonian.edge_weight
  values: [0.08, 0.085, 0.09, 0.095, 0.1, 0.1175]
  sizes: [4, 6, 8]
  max_steps: 100
