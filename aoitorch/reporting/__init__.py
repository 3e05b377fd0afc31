"""What the user sees: terminal tables, plots, TensorBoard and result files."""
