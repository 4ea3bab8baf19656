# A graph of your own, with β of either sign, and a product ansatz
hamiltonian:
  num_rotor: 4
  edges:
    - {j: 0, k: 1, beta: 1.0}
    - {j: 0, k: 2, beta: -0.5}
    - {j: 0, k: 3, beta: 0.25}
  vertex_weight: [1, 2, 3, 4]
ansatz:
  kind: product
  factors:
    - {kind: rbm, bias: false}
    - {kind: jastrow, pairs: all}
trainer: {reference_energy: 0.323448136}
