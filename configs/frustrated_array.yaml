# The fully frustrated Josephson array: half a flux quantum in each plaquette of a 6×6 torus
#   torchrotor train frustrated_array --out logs/frustrated
#   torchrotor dmc logs/frustrated
hamiltonian:
  lattice: {kind: square, size: 6, periodic: true}
  vertex_weight: 5.0
  edge_weight: 1.0
  flux: 0.5
trainer: {max_seconds: 120}
