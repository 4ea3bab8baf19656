hamiltonian:
  lattice: {kind: chain, size: 2, periodic: false, tiling: null}
  num_rotor: null
  edges: null
  edge_weight: 0.5
  vertex_weight: 5.0
  manifold: S1
  potential: cosine
ansatz: {kind: jastrow, pairs: edges, init_weight: 0.0}
sampler: {num_samples: 64, num_chains: 16, rule: single_rotor, thinning: 2, burn_in: 0, warmup: 10, step_size: null,
  target_acceptance: 0.5, leapfrog_steps: null}
optimizer: {lr: 0.033806170189140665, decay_steps: 500.0, diag_shift: 0.0001, damping: 0.0, momentum: 0.8,
  max_step: 0.2, space: auto, precision: auto}
trainer: {max_steps: 40, max_seconds: null, patience: null, target_error: null, start_from: null, final_samples: 2000,
  seed: 0, device: auto, fused: true, chunk_size: null, reference_energy: null, log_every: 10, checkpoint_every: 500,
  save_samples: false}
solver: {method: auto, tol: null, charge: 0, num_states: 1, charge_gap: false, max_freq: null, grid_points: 32,
  order: 4, cg_tol: 1.0e-15, max_cg_iterations: 1000, warm_start: true, max_bond_dimension: 512, max_iterations: 5000,
  max_seconds: null, max_memory_gb: null, save_state: true}
measure: {num_samples: 20000, seed: 0}
dmc: {time_step: null, num_walkers: null, max_blocks: null, max_seconds: null, target_error: null, seed: 0}
sweep: null
evolve: null
