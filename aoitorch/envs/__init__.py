"""The batched environment and its Gymnasium adapters."""
