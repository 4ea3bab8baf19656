# Four rotors, by the paper's own protocol
# One chain makes 24,000 proposals a step, of which 4,000 are burn-in,
# and every 20th of the rest is a sample; plain SR at a constant rate. The paper takes 10,000 steps.
hamiltonian:
  lattice: {kind: chain, size: 4}
  vertex_weight: 5.0
  edge_weight: 1.0
ansatz: {kind: rbm, num_hidden: 20, init_weight_std: 0.25, init_bias_range: 1.0}
sampler: {num_samples: 1000, num_chains: 1, burn_in: 1000, thinning: 5, step_size: 3.5}  # in sweeps of 4 proposals
optimizer: {lr: 0.01, decay_steps: null, diag_shift: 1.0e-6, momentum: 0, max_step: null}
trainer: {max_steps: 500, reference_energy: 4.843832750}
solver: {method: inverse_power, max_freq: 5, warm_start: false}
