"""The table of candidate models: fitted on one part of the particles, chosen on a second, tested on a third."""
