"""Terminal tables, plots and TensorBoard. It shows what it is given."""
