hamiltonian:
  lattice: {kind: chain, size: 3, periodic: false, tiling: null}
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
sampler: {num_samples: 200, num_chains: 50, rule: auto, thinning: 2, burn_in: 0, warmup: 100, step_size: null,
  target_acceptance: 0.5, leapfrog_steps: null}
optimizer: {lr: 0.024806946917841695, decay_steps: 500.0, diag_shift: 0.0001, damping: null, momentum: 0.8,
  max_step: 0.2, space: auto, precision: auto}
trainer: {max_steps: 100, max_seconds: null, patience: null, target_error: null, start_from: null, final_samples: 20000,
  seed: 0, device: auto, fused: true, chunk_size: null, reference_energy: null, log_every: 10, checkpoint_every: 500,
  save_samples: false}
solver: {method: auto, tol: 1.0e-08, charge: 0, num_states: 1, charge_gap: false, max_freq: null, grid_points: 32,
  order: 4, cg_tol: 1.0e-15, max_cg_iterations: 1000, warm_start: true, max_bond_dimension: 512, max_iterations: 5000,
  max_seconds: null, max_memory_gb: null, save_state: true}
measure: {num_samples: 100000, seed: 0}
dmc: {time_step: 0.012403473458920847, num_walkers: 16, max_blocks: 10, max_seconds: null, target_error: null,
  seed: 0}
sweep: null
evolve: null
