"""One run, from its config to its result, and the files that it leaves."""
