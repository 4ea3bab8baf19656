# The 3×3 lattice. A Hamiltonian is all that a config needs
hamiltonian:
  lattice: {kind: square, size: [3, 3], periodic: false}
  vertex_weight: 5.0
  edge_weight: 1.0
