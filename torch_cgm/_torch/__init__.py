"""Where the package meets torch's devices, ranks, scalers, graphs and private names."""
