"""Every result of Stokes, De, Veerapaneni and Carleo, arXiv 2107.07105, from real runs: `python -m paper`."""
