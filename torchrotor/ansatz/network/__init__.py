"""The deep ansatz: what it reads from the graph, its passes in torch, and its fused CPU kernels."""
