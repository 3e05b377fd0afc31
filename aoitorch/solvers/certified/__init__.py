"""The exact optimum of a few sources, with its proof."""
