hamiltonian:
  lattice: {kind: chain, size: 3, periodic: false}
  num_rotor: null
  edges: null
  edge_weight: 1.0
  vertex_weight: 5.0
  manifold: S1
  potential: cosine
ansatz:
  kind: product
  factors:
  - {kind: rbm, num_hidden: 4, bias: true, init_weight_std: null, init_bias_range: 0.0}
  - {kind: jastrow, pairs: edges, init_weight: 0.0}
sampler: {num_samples: 200, num_chains: null, thinning: 2, burn_in: 0, warmup: 100, step_size: null, target_acceptance: 0.5}
optimizer: {lr: null, decay_steps: 500, diag_shift: 0.0001, momentum: 0.8, max_step: 0.2, space: auto,
  precision: auto}
trainer: {max_steps: 100, max_seconds: null, final_samples: 20000, seed: 0, device: auto, fused: true,
  reference_energy: null, log_every: 10, checkpoint_every: 500}
solver: {method: auto, tol: 1.0e-08, charge: 0, num_states: 1, charge_gap: false, max_freq: null, grid_points: 32,
  order: 4, cg_tol: 1.0e-15, max_cg_iterations: 1000, warm_start: true, max_bond_dimension: 512, max_iterations: 5000,
  max_seconds: null, max_memory_gb: null, save_state: true}
evolve: null
