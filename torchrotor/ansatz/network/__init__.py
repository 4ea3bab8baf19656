"""The deep ansatz: what it reads from the graph, and its passes."""
