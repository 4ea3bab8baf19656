# Four O(3) rotors, on the sphere S2
hamiltonian:
  lattice: {kind: chain, size: 4}
  vertex_weight: 5.0
  manifold: S2
trainer: {max_steps: 200, reference_energy: 5.60248410}
