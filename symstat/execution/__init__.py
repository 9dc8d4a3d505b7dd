"""Where and how work runs: the executor, checkpoints, scratch records, the memory budget and the output folder."""
