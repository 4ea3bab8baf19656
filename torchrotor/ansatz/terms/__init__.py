"""The deep ansatz of the general model: a network on the angles of its cosines."""
