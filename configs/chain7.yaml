# Seven rotors and the RBM: the last row of the paper's Table 1
hamiltonian:
  lattice: {kind: chain, size: 7}
  vertex_weight: 5.0
  edge_weight: 1.0

# With the defaults alone the spread of the local energy ends near 0.12. The paper's 0.10 needs hidden units
# with large biases, which only its small diagonal shift lets grow. The damping keeps them from doing so in the
# first steps, where they can trap the state for a hundred.
ansatz: {kind: rbm, num_hidden: 35, init_weight_std: 0.35}
optimizer: {lr: 0.015, decay_steps: 1000, diag_shift: 1.0e-6, damping: 0.1, momentum: 0.9}
trainer:
  max_steps: 1000
  max_seconds: 16
  final_samples: 600000
  reference_energy: 9.666733411
