# An array of 24 islands with offset charges, whose ground state is complex
#   torchrotor train junction_array
#   torchrotor solve junction_array
hamiltonian:
  num_rotor: 24
  vertex_weight: 4.0
  offset_charge:  # 0.3 cos i
    - 0.3000000000
    - 0.1620906918
    - -0.1248440510
    - -0.2969977490
    - -0.1960930863
    - 0.0850986556
    - 0.2880510860
    - 0.2261706763
    - -0.0436500101
    - -0.2733390786
    - -0.2517214587
    - 0.0013277094
    - 0.2531561876
    - 0.2722340344
    - 0.0410211655
    - -0.2279063739
    - -0.2872978441
    - -0.0825490014
    - 0.1980950125
    - 0.2966113855
    - 0.1224246185
    - -0.1643187781
    - -0.2999882479
    - -0.1598499061
  terms:  # a junction between neighbours, and one from each island to the ground
    - {weight: -2.0, sites: [0, 1], multiples: [1, -1]}
    - {weight: -2.0, sites: [1, 2], multiples: [1, -1]}
    - {weight: -2.0, sites: [2, 3], multiples: [1, -1]}
    - {weight: -2.0, sites: [3, 4], multiples: [1, -1]}
    - {weight: -2.0, sites: [4, 5], multiples: [1, -1]}
    - {weight: -2.0, sites: [5, 6], multiples: [1, -1]}
    - {weight: -2.0, sites: [6, 7], multiples: [1, -1]}
    - {weight: -2.0, sites: [7, 8], multiples: [1, -1]}
    - {weight: -2.0, sites: [8, 9], multiples: [1, -1]}
    - {weight: -2.0, sites: [9, 10], multiples: [1, -1]}
    - {weight: -2.0, sites: [10, 11], multiples: [1, -1]}
    - {weight: -2.0, sites: [11, 12], multiples: [1, -1]}
    - {weight: -2.0, sites: [12, 13], multiples: [1, -1]}
    - {weight: -2.0, sites: [13, 14], multiples: [1, -1]}
    - {weight: -2.0, sites: [14, 15], multiples: [1, -1]}
    - {weight: -2.0, sites: [15, 16], multiples: [1, -1]}
    - {weight: -2.0, sites: [16, 17], multiples: [1, -1]}
    - {weight: -2.0, sites: [17, 18], multiples: [1, -1]}
    - {weight: -2.0, sites: [18, 19], multiples: [1, -1]}
    - {weight: -2.0, sites: [19, 20], multiples: [1, -1]}
    - {weight: -2.0, sites: [20, 21], multiples: [1, -1]}
    - {weight: -2.0, sites: [21, 22], multiples: [1, -1]}
    - {weight: -2.0, sites: [22, 23], multiples: [1, -1]}
    - {weight: -1.0, sites: [0]}
    - {weight: -1.0, sites: [1]}
    - {weight: -1.0, sites: [2]}
    - {weight: -1.0, sites: [3]}
    - {weight: -1.0, sites: [4]}
    - {weight: -1.0, sites: [5]}
    - {weight: -1.0, sites: [6]}
    - {weight: -1.0, sites: [7]}
    - {weight: -1.0, sites: [8]}
    - {weight: -1.0, sites: [9]}
    - {weight: -1.0, sites: [10]}
    - {weight: -1.0, sites: [11]}
    - {weight: -1.0, sites: [12]}
    - {weight: -1.0, sites: [13]}
    - {weight: -1.0, sites: [14]}
    - {weight: -1.0, sites: [15]}
    - {weight: -1.0, sites: [16]}
    - {weight: -1.0, sites: [17]}
    - {weight: -1.0, sites: [18]}
    - {weight: -1.0, sites: [19]}
    - {weight: -1.0, sites: [20]}
    - {weight: -1.0, sites: [21]}
    - {weight: -1.0, sites: [22]}
    - {weight: -1.0, sites: [23]}
trainer: {max_seconds: 120, reference_energy: -25.1164246}
solver: {method: dmrg, tol: 1.0e-5}
