# The ground state of 2×2 at h = 5 evolves under h = 8
#   torchrotor evolve quench2x2
#   torchrotor evolve quench2x2 --evolve.method exact
hamiltonian:
  lattice: {kind: square, size: [2, 2]}
  vertex_weight: 5.0
  edge_weight: 1.0
evolve: {vertex_weight: 8.0, t_end: 1.0, num_points: 11}
