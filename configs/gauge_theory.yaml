# Compact U(1) gauge theory on 2×2 open plaquettes at g = 1, with a rotor for each plaquette
#   torchrotor solve gauge_theory
#   torchrotor train gauge_theory
hamiltonian:
  kinetic_matrix:  # g² times the plaquettes' Laplacian
    - [4, -1, -1, 0]
    - [-1, 4, 0, -1]
    - [-1, 0, 4, -1]
    - [0, -1, -1, 4]
  terms:  # (1 - cos θ) / g² on each. A term without a site is a constant.
    - {weight: 4.0}
    - {weight: -1.0, sites: [0]}
    - {weight: -1.0, sites: [1]}
    - {weight: -1.0, sites: [2]}
    - {weight: -1.0, sites: [3]}
solver: {num_states: 2}
trainer: {reference_energy: 3.0805997130}
