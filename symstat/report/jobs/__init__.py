"""What the report says of each job. A module here has the name of its job, and holds a `PRESENTATION`."""
