"""What a policy achieves: by its exact chain, by simulation, or on a replayed trace."""
