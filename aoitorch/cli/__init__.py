"""Arguments, help, launchers and exit codes. Only this layer knows Hydra."""
