"""Images and maps as arrays: CTF, projection, back-projection, alignment and simulation."""
