"""What can explain an image. All on arrays: no files and no printing. `interface` says what a model is."""
