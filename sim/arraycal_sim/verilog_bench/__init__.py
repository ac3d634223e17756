"""Self-checking test benches in plain Verilog, with vectors from the golden model."""
